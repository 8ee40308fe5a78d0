"""What is found before the field: the specimen's outline, its greys and its rigid motion."""
