-- Keep one of each set of near-duplicate tickets, the newest by preference.
CREATE TABLE judged AS
SELECT * FROM vector_dedup('sql-examples/data/tickets.parquet', 0.1, metric => 'cosine', prefer => 'year DESC');

COPY (SELECT id, year, topic, text, embedding FROM judged WHERE keep) TO 'clean.parquet';

-- The dropped rows that are least like the row kept for them. If they differ in meaning, lower the threshold.
SELECT dropped.text AS dropped, kept.text AS kept, round(dropped.distance, 3) AS distance
FROM judged dropped JOIN judged kept ON dropped.duplicate_of = kept.rowid
ORDER BY distance DESC
LIMIT 5;
