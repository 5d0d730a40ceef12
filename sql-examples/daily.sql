-- Keep the tickets in a store, and add only what is new in a batch. This makes the folder corpus.vectors;
-- remove it before running this again.
COPY (SELECT * FROM 'sql-examples/data/tickets.parquet' WHERE id % 2 = 0)
TO 'corpus.vectors' STORED AS VECTORS OPTIONS ('vectors.metric' 'cosine');

CREATE VIEW today AS SELECT * FROM 'sql-examples/data/tickets.parquet' WHERE id % 2 = 1;

INSERT INTO 'corpus.vectors'
SELECT * EXCLUDE (rowid, keep, duplicate_of, distance, against_rowid)
FROM vector_dedup('today', 0.1, metric => 'cosine', against => 'corpus.vectors')
WHERE keep AND id NOT IN (SELECT id FROM 'corpus.vectors');

-- The same batch again would add nothing.
SELECT count(*) AS new_rows FROM vector_dedup('today', 0.1, metric => 'cosine', against => 'corpus.vectors') WHERE keep;
