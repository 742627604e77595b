# A first look at a record: one small classical model and few starts.
model: classical
size: 4
starts: 4
