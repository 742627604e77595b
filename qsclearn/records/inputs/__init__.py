"""What a record's inputs are, and how they depart from draws from a law.

| module | holds |
| --- | --- |
| `screening` | what is settled before a law is tested: the rows to leave out, the pilots, the generator |
| `stretches`, `repeats` | idle stretches and preambles; periods, copies and duplicated rows |
| `generators`, `frames` | shift-register sequences; pilots, and the clock of oversampled inputs |
| `rails`, `parities` | what the symbols may be made of; the checks of a code |
| `shapers`, `blocks` | the search for a shaper's blocks; their predictions and their rate loss |
| `departures`, `feedback` | what else predicts the inputs: earlier ones or the position; earlier outputs |
| `tables`, `lags` | the statistics that these share |
"""
