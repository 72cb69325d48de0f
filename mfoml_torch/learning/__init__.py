"""Learning an equilibrium from play: the LightningModule, collection and callbacks."""
