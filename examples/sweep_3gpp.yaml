# sdvb sweep conf=examples/sweep_3gpp.yaml
receivers: [sdvb1, lmmse1, ep1]
scenario:
  antennas: 64
  users: 8
  channel:
    _target_: examples.sionna_channel.urban_micro
    spacing_wavelengths: ${scenario.spacing_wavelengths}
  normalization: column  # perfect power control
sweep: {values: [-4:4:12]}
stop: {max_channels: 256}
plot: {title: "3GPP UMi: {constellation}, {bits}, {antennas}, {users}, {spacing}"}
