import math

import pytest

Z_MASS, B_MASS = 91.188, 4.8


@pytest.fixture
def lhe_text():
    """A Les Houches file of V + bb events. The boson of event i flies at φ = 0.4 i."""

    def text(weights, boson=23, strategy=-4, xsec=None, unphysical=()):
        xsec = sum(weights) / len(weights) if xsec is None else xsec
        init = f"<init>\n2212 2212 6500 6500 0 0 0 0 {strategy} 1\n{xsec} {abs(xsec) / 100} 1.0 7\n</init>\n"
        events = "".join(_event(0.4 * i, weight, boson, i in unphysical) for i, weight in enumerate(weights))
        header = "<header>\n<!-- Jürgen's\n<event>\n-->\n<initrwgt>\n</initrwgt>\n</header>\n"
        return f'<LesHouchesEvents version="3.0">\n{header}{init}{events}</LesHouchesEvents>\n'

    return text


def _event(phi, weight, boson, unphysical):
    def turned(x, y):
        return f"{x * math.cos(phi) - y * math.sin(phi)} {x * math.sin(phi) + y * math.cos(phi)}"

    pt = 400
    mass = Z_MASS if boson == 23 else 80.4
    boson_energy, b_energy = math.hypot(pt, mass), math.hypot(pt / 2, 60, B_MASS)
    beam = boson_energy / 2 + b_energy
    antiquark = -1 if boson == 24 else -2
    rows = [
        f"2 -1 0 0 501 0 0 0 {beam} {beam} 0",
        f"{antiquark} -1 0 0 0 502 0 0 {-beam} {beam} 0",
        f"{boson} 1 1 2 0 0 {turned(pt, 0)} 0 {boson_energy} {mass}",
        f"5 1 1 2 {777 if unphysical else 501} 0 {turned(-pt / 2, 60)} 0 {b_energy} {B_MASS}",
        f"-5 1 1 2 0 502 {turned(-pt / 2, -60)} 0 {b_energy} {B_MASS}",
    ]
    particles = "".join(f"{row} 0 9\n" for row in rows)
    # The shower starts at 5 GeV, so that the boson keeps its direction and tells which event it was.
    return f"<event>\n5 7 {weight} 5.0 0.0078 0.12\n{particles}<wgt id='1'> 2 </wgt>\n</event>\n"
