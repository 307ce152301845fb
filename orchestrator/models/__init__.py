"""From a campaign's runs to Gaussian processes."""
