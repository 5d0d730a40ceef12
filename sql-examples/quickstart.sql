-- Which support tickets say the same thing? Run this from the repository's root.
SELECT left_text, right_text, round(distance, 3) AS distance
FROM vector_self_join('sql-examples/data/tickets.parquet', 0.1, metric => 'cosine')
ORDER BY distance
LIMIT 8;

-- How many near-duplicate pairs does each topic have?
SELECT left_topic AS topic, count(*) AS pairs
FROM vector_self_join('sql-examples/data/tickets.parquet', 0.1, metric => 'cosine')
GROUP BY topic
ORDER BY pairs DESC, topic;
