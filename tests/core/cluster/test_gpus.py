"""Which GPUs a process opens. There is none here, so a stand-in for `tf.config` has two."""

from types import SimpleNamespace

import pytest

from vhbb_decorr import DeviceError
from vhbb_decorr.training import device


class Devices:
    """Like TensorFlow, it opens all that are visible when logical devices are first asked for."""

    def __init__(self):
        self.visible, self.opened = ["GPU:0", "GPU:1"], None

    def list_physical_devices(self, kind):
        return ["GPU:0", "GPU:1"]

    def set_visible_devices(self, devices, kind):
        if self.opened not in (None, devices):
            raise RuntimeError("Visible devices cannot be modified after being initialized")
        self.visible = devices

    def list_logical_devices(self, kind):
        self.opened = self.visible
        return [SimpleNamespace(name=name) for name in (self.opened if kind == "GPU" else ["CPU:0"])]


@pytest.mark.parametrize(
    ("wanted", "slot", "opened"),
    [("cpu", None, []), ("cpu", 1, []), ("auto", 0, ["GPU:0"]), ("gpu", 3, ["GPU:1"])],
)
def test_only_the_gpu_in_use_is_opened(monkeypatch, wanted, slot, opened):
    devices = Devices()
    monkeypatch.setattr(device, "start_tensorflow", lambda: SimpleNamespace(config=devices))
    monkeypatch.setattr(device, "gpu_slot", lambda: slot)
    assert device.choose_device(wanted) == [*opened, "CPU:0"][0]
    assert devices.opened == opened
    if not opened:
        with pytest.raises(DeviceError, match="new Python session"):
            device.choose_device("gpu")
