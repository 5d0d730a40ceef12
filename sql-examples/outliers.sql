-- At which threshold does a ticket have ten neighbours on average?
SELECT round(threshold, 2) AS threshold FROM vector_threshold('sql-examples/data/tickets.parquet', 10, 'cosine');

-- The tickets that have none within that distance.
SELECT topic, text
FROM vector_neighbor_count('sql-examples/data/tickets.parquet', 0.69, metric => 'cosine')
WHERE neighbors = 0
ORDER BY text;

-- Or with no threshold: the tickets whose fifth neighbour is farthest away.
SELECT left_text, round(distance, 3) AS distance
FROM vector_knn_self_join('sql-examples/data/tickets.parquet', 5, metric => 'cosine')
WHERE rank = 5
ORDER BY distance DESC
LIMIT 5;
