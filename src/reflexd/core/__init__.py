"""What every other layer shares: streams, the stage and driver protocols, units, errors."""
