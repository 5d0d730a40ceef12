-- Bucket once, append, and join at any threshold. This makes the folder tickets.vectors;
-- remove it before running this again.
COPY (SELECT * FROM 'sql-examples/data/tickets.parquet' WHERE year < 2026)
TO 'tickets.vectors' STORED AS VECTORS
OPTIONS ('vectors.metric' 'cosine', 'vectors.sort_by' 'year');

CREATE EXTERNAL TABLE tickets STORED AS VECTORS LOCATION 'tickets.vectors';

INSERT INTO tickets SELECT * FROM 'sql-examples/data/tickets.parquet' WHERE year = 2026;

SELECT * FROM vector_store_info('tickets');

SELECT count(*) AS close_pairs FROM vector_self_join('tickets', 0.1, metric => 'cosine');
SELECT count(*) AS loose_pairs FROM vector_self_join('tickets', 0.3, metric => 'cosine');
