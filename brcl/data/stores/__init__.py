"""What is prepared once and kept on disk: samples, descriptors and gains."""
