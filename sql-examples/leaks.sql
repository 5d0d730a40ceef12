-- Which rows of a test set have a near-duplicate in the training set?
CREATE VIEW train AS SELECT * FROM 'sql-examples/data/tickets.parquet' WHERE id % 5 > 0;
CREATE VIEW test AS SELECT * FROM 'sql-examples/data/tickets.parquet' WHERE id % 5 = 0;

SELECT left_text AS in_test, right_text AS in_train, round(distance, 3) AS distance
FROM vector_join('test', 'train', 0.1, metric => 'cosine')
ORDER BY distance;

SELECT count(*) AS clean_test_rows
FROM test
WHERE NOT EXISTS (SELECT 1 FROM train WHERE cosine_distance(test.embedding, train.embedding) <= 0.1);
