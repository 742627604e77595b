"""From a record to a result: which models are fitted, which one wins, and its figures.

| module | holds |
| --- | --- |
| `settings`, `reading`, `preparation` | what was asked; the record, coded, split and checked |
| `pipeline`, `choice` | a fit from end to end; its middle, which asks every kind for candidates |
| `contest`, `latency`, `delays`, `waveform` | what the kinds share: delays, and the outputs that are scored |
| `proposers`, `links` | each kind's own way to its candidates; the least squares behind a trellis |
| `candidate`, `memoryless`, `rolling` | training one model |
| `ranking`, `likeliest` | which candidate gives the bound, and which describes the channel |
| `evaluation`, `caveats`, `fidelity`, `result` | the figures, and what a reader must be told |
| `goodness`, `misfit` | the test of fit, and its parts |
| `placement`, `confirmation` | the device that trains, and the CPU's check of its figure |
| `jobs`, `runfolder`, `oldruns`, `interruption` | the run's folder |
"""
