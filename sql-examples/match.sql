-- For each of this year's tickets, the most similar earlier one.
CREATE VIEW recent AS SELECT * FROM 'sql-examples/data/tickets.parquet' WHERE year = 2026;
CREATE VIEW earlier AS SELECT * FROM 'sql-examples/data/tickets.parquet' WHERE year < 2026;

SELECT r.text AS new_ticket, e.text AS best_match, round(cosine_distance(r.embedding, e.embedding), 3) AS distance
FROM recent r JOIN earlier e EXACT NEAREST BY DISTANCE cosine_distance(r.embedding, e.embedding)
ORDER BY distance
LIMIT 10;
