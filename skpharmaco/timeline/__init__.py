"""Array kernels on (person, day). A person is a row position; both end days count."""
