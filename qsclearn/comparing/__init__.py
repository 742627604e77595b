"""`compare`: how far apart two models are, once the choices that no record can see are taken out."""
