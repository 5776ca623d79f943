# @package _global_
# +cases=variations tries an experiment with other steps and with the paper's logistic moments.
adc: {step_rule: distortion}
sweep:
  cases:
    - {label: half step, adc: {step_scale: 0.5}}
    - {label: double step, adc: {step_scale: 2}}
    - {label: fourfold step, adc: {step_scale: 4}}
    - {label: logistic moments, vb: {moments: logistic}}
plot: {panels: true}
