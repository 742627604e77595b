"""Each kind's way to its candidates. A proposer takes a `Contest`, and gives a list of `Fitted`.

| module | holds |
| --- | --- |
| `trellis` | the proposer of trellises |
| `hidden`, `readouts` | that of classical and quantum memories; the same behind a readout |
| `sizes`, `standings`, `structure` | which sizes it tries, by what earlier ones left unexplained |
"""
