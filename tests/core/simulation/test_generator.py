"""Each way of saving time must leave the cross section what plain generation gives."""

import math
from dataclasses import replace

import awkward as ak
import numpy as np
import pytest

from vhbb_decorr import ConfigError
from vhbb_decorr.config.simulation_settings import SimulationSettings
from vhbb_decorr.simulation.generator import generate
from vhbb_decorr.simulation.processes import PROCESSES, Process

Z_NU, Z_B, W_LEPTONS, H_B = 0.200, 0.152, 0.325, 0.58


def hard_events(process, events):
    return generate(process, events, 7, SimulationSettings(), ["PartonLevel:all = off"])


def assert_agree(made, plain, fraction=1.0):
    error = math.hypot(made.cross_section_error, fraction * plain.cross_section_error)
    assert error < 0.08 * made.cross_section
    assert made.cross_section == pytest.approx(fraction * plain.cross_section, abs=3 * error)


@pytest.mark.parametrize(
    ("name", "fraction"),
    [("ZH", Z_NU * H_B), ("WH", W_LEPTONS * H_B), ("ZZ", 2 * Z_NU * Z_B), ("WZ", W_LEPTONS * Z_B)],
)
def test_forced_decays_are_in_the_cross_section(name, fraction):
    process = PROCESSES[name]
    commands = tuple(command for command in process.commands if ":on" not in command)
    plain = hard_events(replace(process, commands=commands, chance=None), 1000)
    assert_agree(hard_events(process, 1000), plain, fraction)


@pytest.mark.parametrize("name", ["ttbar", "Zbb", "Wbb"])
def test_thinned_events_carry_the_weight_of_the_others(name):
    process = replace(PROCESSES[name], b_from_shower=False)
    thinned = hard_events(process, 2500 if name == "Wbb" else 600)  # its weights vary most
    plain = hard_events(replace(process, chance=lambda *event: process.chance(*event) > 0), 1000)
    assert thinned.weights.mean() > 1.5
    assert_agree(thinned, plain)
    spectra = [np.average(made.truth.GenMET.pt, weights=made.weights) for made in (thinned, plain)]
    assert spectra[0] == pytest.approx(spectra[1], rel=0.08)


def test_the_filter_on_showered_events_is_in_the_cross_section():
    # Hard b and c pairs have the same rate, and only a few of the c pairs shower into b quarks.
    pairs = Process(0, "", ("HardQCD:gg2bbbar = on", "HardQCD:gg2ccbar = on", "HadronLevel:all = off"))
    filtered = generate(replace(pairs, b_from_shower=True), 300, 8, SimulationSettings())
    assert_agree(filtered, hard_events(pairs, 1000), fraction=0.5)


def test_enhanced_splittings_come_with_weights():
    made = generate(replace(PROCESSES["Wbb"], chance=None), 20, 7, SimulationSettings())
    assert np.median(made.weights) == pytest.approx(1 / 5, rel=0.25)
    assert ak.mean(ak.any(made.truth.GenJet.hadronFlavour == 5, axis=1)) > 0.7


def test_tuning_and_multiple_interactions_reach_pythia():
    def soft_jets(**settings):
        made = generate(PROCESSES["ZH"], 25, 7, SimulationSettings(**settings))
        return ak.mean(ak.sum(made.truth.GenJet.hadronFlavour == 0, axis=1))

    assert 3 * soft_jets(pythia={"SpaceShower:QCDshower": False}) < soft_jets(multiple_interactions=True)


@pytest.mark.parametrize(
    ("tuning", "message"),
    [({"TimeShower:alphaS": 0.1}, "no setting"), ({"TimeShower:alphaSvalue": 9.0}, "does not allow 9.0")],
)
def test_tuning_that_pythia_would_ignore_is_refused(tuning, message):
    with pytest.raises(ConfigError, match=message):
        generate(PROCESSES["ZH"], 1, 7, SimulationSettings(pythia=tuning))
