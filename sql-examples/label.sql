-- Guess the topic of this year's tickets from their five nearest earlier ones, and see how often that is right.
CREATE VIEW recent AS SELECT * FROM 'sql-examples/data/tickets.parquet' WHERE year = 2026;
CREATE VIEW earlier AS SELECT * FROM 'sql-examples/data/tickets.parquet' WHERE year < 2026;

WITH guesses AS (
  SELECT left_id, left_topic AS topic, right_topic AS guess
  FROM vector_knn_join('recent', 'earlier', 5, metric => 'cosine')
  GROUP BY left_id, left_topic, right_topic
  QUALIFY row_number() OVER (PARTITION BY left_id ORDER BY count(*) DESC, min(rank)) = 1)
SELECT topic, count(*) AS tickets, count(*) FILTER (WHERE guess = topic) AS guessed_right
FROM guesses GROUP BY topic ORDER BY topic;
