import signal

from rvjax._storage.checkpoint import Checkpoint


def interrupt_in(stage, monkeypatch, share=1 / 3):
    """Presses Ctrl-C once this share of the stage is done."""
    update, pressed = Checkpoint.update, []

    def press(self, index, loop, now):
        if loop.stage.startswith(stage) and loop.done > loop.total * share and not pressed:
            pressed.append(signal.raise_signal(signal.SIGINT))
        update(self, index, loop, now)

    monkeypatch.setattr(Checkpoint, "update", press)
