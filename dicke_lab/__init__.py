"""Design, compile, play and measure symmetric states of trapped ions."""
