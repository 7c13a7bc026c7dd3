"""Cancel the echo of a loudspeaker by recursive least squares, in a room that changes halfway."""

import numpy as np

import sqrtkf

rng = np.random.default_rng(0)
steps, taps = 8000, 64
speech = np.convolve(rng.normal(size=steps + taps - 1), [1, 0.9, 0.5], "same")
speech[2000:2500] = 0  # a pause
recent = np.lib.stride_tricks.sliding_window_view(speech, taps)[:, ::-1]

rooms = rng.normal(size=(2, taps)) * np.exp(-np.arange(taps) / 12)
echo = np.where(np.arange(steps) < steps // 2, recent @ rooms[0], recent @ rooms[1])
noise = rng.normal(0, 0.05, steps)
microphone = echo + noise

model = sqrtkf.Model(F=np.eye(taps), H=recent[:, None, :], Q=0, R=0.05**2, P0=1)
settled = (slice(3000, 4000), slice(7000, 8000))  # before the change, and after it
suppression = {}
for forgetting in (1, 0.995):
    out = sqrtkf.filter(model.replace(forgetting=forgetting), microphone, keep="innovations")
    sent = out.innovations[:, 0]  # the microphone, less the echo that was predicted
    echo_left = sent - noise
    before, after = (10 * np.log10(echo[part].var() / echo_left[part].var()) for part in settled)
    suppression[forgetting] = before, after
    print(f"forgetting {forgetting}: the echo falls by {before:.0f} dB, and later {after:.0f} dB")
