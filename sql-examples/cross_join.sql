-- Which of this year's tickets have been asked before?
CREATE VIEW recent AS SELECT * FROM 'sql-examples/data/tickets.parquet' WHERE year = 2026;
CREATE VIEW earlier AS SELECT * FROM 'sql-examples/data/tickets.parquet' WHERE year < 2026;

SELECT left_text AS new_ticket, right_text AS old_ticket, right_year, round(distance, 3) AS distance
FROM vector_join('recent', 'earlier', 0.15, metric => 'cosine')
ORDER BY distance;
