# What `sdvb reproduce --suite <name>` runs: a folder name, and the sweep's words if not conf=<that name>.
# `sdvb --help` lists the experiments in these groups.
paper:
  convergence:
  snr_sweep:
  snr_16qam:
  angular_spread:
  antenna_spacing:
  fixed_aperture:
  users:
  antennas:
  resolution:
  steering:
  shared_step: conf=snr_sweep adc.step_rule=distortion
  step_size:
  noise_spectrum:
beyond:
  headline:
  deep:
  choice:
  advice:
  required_snr:
  rate:
  coded:
  coded_bits:
  iterative:
  iterative_pilots:
  published_iterative:
  beyond_paper:
estimation:
  pilots:
  pilot_length:
  gridless:
  mobility:
learned:
  compare:
  learned_comparison:
  learned_16qam:
  learned_slow:
  published_8x8:
  published_64x32:
  learned_users:
converters:
  sector_width:
  planar:
  tap_errors:
rough:
  interferer:
  one_bit_loss:
  tap_fit:
  rough_link:
wideband:
  ofdm:
  ofdm_coded: conf=ofdm_coded sweep.values=-6.5:0.25:0
claims:
  gamma_floor:
  varied_3_bits: conf=snr_sweep +cases=variations sweep.values=[0,10] stop.min_errors=100 stop.max_channels=512
  varied_1_bit: conf=snr_sweep +cases=variations adc.bits=1 sweep.values=[0,10] stop.min_errors=100 stop.max_channels=256
  varied_16qam: conf=snr_16qam +cases=variations sweep.values=[20] stop.min_errors=100 stop.max_channels=256
  varied_16qam_coupled: conf=snr_16qam +cases=variations scenario.coupling=true sweep.values=[20] stop.min_errors=100 stop.max_channels=256
  varied_spread: conf=angular_spread +cases=variations sweep.values=[40,70,120,180] stop.max_channels=512
  varied_spacing: conf=antenna_spacing +cases=variations sweep.values=[0.2,0.25,0.333,0.5] stop.max_channels=512
  varied_aperture: conf=fixed_aperture +cases=variations sweep.values=[42,84,126,294] stop.max_channels=192
  varied_users: conf=users +cases=variations sweep.values=[10,20,30] stop.max_channels=256
  varied_antennas: conf=antennas +cases=variations sweep.values=[128,320] stop.max_channels=128
  varied_resolution: conf=resolution +cases=variations sweep.values=[1,2,3,4,6] stop.min_errors=100 stop.max_channels=256
  varied_steering: conf=steering +cases=variations scenario.center_deg=30 sweep.values=[0,30,60] stop.max_channels=192
