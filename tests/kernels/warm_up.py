"""Compiles the kernels that most tests need. `make test` runs it while its other core installs and lints."""

import gc

import sdvb_torch as sd

if __name__ == "__main__":
    gc.disable()  # collections take a fifth of the compiler's time
    scenario = sd.Scenario(antennas=16, users=4)
    adc = sd.SigmaDeltaADC(1, 3, sd.default_step(scenario, 1, 3))
    observation = sd.Observation.of(scenario.draw(8), adc)
    for detector in (sd.SDVB, sd.KBest, sd.EP, sd.ML):
        detector(scenario.constellation)(observation)
