"""Plan the paper's bursts for a satellite link, then simulate the three schemes on it. Nothing is sent."""

import tddnc

link = tddnc.Link(rate_bps=1.5e6, rtt_s=0.25, loss=0.3)

plan = tddnc.plan(link, block_packets=10)
print("missing  burst  expected time")
for missing, (frames, seconds) in enumerate(zip(plan.N, plan.T, strict=True), 1):
    print(f"{missing:7}  {frames:5}  {seconds:11.3f} s")

print("\n100 kB, 20 runs of the real endpoints in virtual time:")
for scheme in ("auto", "paper", "window"):
    result = tddnc.simulate(link, scheme=scheme, size_bytes=100_000, runs=20)
    print(f"{scheme:7} mean {result.mean_s:.2f} s, 90% within {result.p90_s:.2f} s")
