import numpy as np
import optax
import pytest

import jaxssgp as ssgp
from jaxssgp.training import running


def test_ctrl_c_stops_a_long_fit_that_shows_no_bar(monkeypatch):
    advance = running._compiled_advance
    steps = []

    def interrupted(*arguments):
        # Python sees Ctrl-C only when a compiled run of steps has returned.
        state = advance(*arguments)
        steps.append(int(state.record.steps))
        if len(steps) == 2:
            raise KeyboardInterrupt
        return state

    monkeypatch.setattr(running, "_compiled_advance", interrupted)
    t = np.arange(2.0**22)
    gp = ssgp.GaussianProcess(ssgp.kernels.Matern12(3.0), 0.1)
    with pytest.raises(KeyboardInterrupt):
        ssgp.fit(gp, t, np.sin(t), optimizer=optax.sgd(1e-9), progress=False)
    assert steps == [1, 2]
