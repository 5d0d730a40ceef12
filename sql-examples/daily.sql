-- Keep the tickets in a store, and add only what is new in a batch. This makes the folder daily.vectors;
-- remove it before running this again.
COPY (SELECT * FROM 'sql-examples/data/tickets.parquet' WHERE id % 2 = 0)
TO 'daily.vectors' STORED AS VECTORS OPTIONS ('vectors.metric' 'cosine');

CREATE VIEW today AS SELECT * FROM 'sql-examples/data/tickets.parquet' WHERE id % 2 = 1;

INSERT INTO 'daily.vectors'
SELECT * EXCLUDE (rowid, keep, duplicate_of, distance, against_rowid)
FROM vector_dedup('today', 0.1, metric => 'cosine', against => 'daily.vectors') batch
WHERE keep AND NOT EXISTS (SELECT 1 FROM 'daily.vectors' stored WHERE stored.id = batch.id);

-- The same batch again would add nothing.
SELECT count(*) AS new_rows FROM vector_dedup('today', 0.1, metric => 'cosine', against => 'daily.vectors') WHERE keep;
