# Munich, Etoile and Florence train, and San Francisco tests: the defaults of brcl.data.DataConfig.
{}
