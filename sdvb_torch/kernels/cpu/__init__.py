"""numba kernels, written with the SIMD type of `lanes`.

In SD-VB, EP and the ADC a lane is one received vector; in the decoder one codeword; in the tree one channel;
and in the sphere search one point. The sector draw and whitening have one channel's users on the lanes.
The width is the processor's, and SDVB_LANE_BITS forces 128, 256 or 512.
"""
