"""What a run is compared with: charging rules without a plan, and perfect foresight."""
