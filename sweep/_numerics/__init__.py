"""Small linear algebra, steppers, the integration loop, compiling and its cache. No epidemics."""
