"""Each benchmark times torchbiq beside a peer, in one run."""
