-- Conditions on one side remove rows before any distance is computed. The two sides have different
-- conditions here, so both_orders lets either row of a pair be the left one.
SELECT left_text AS billing_ticket, right_topic, right_text, round(distance, 3) AS distance
FROM vector_self_join('sql-examples/data/tickets.parquet', 0.55, metric => 'cosine', both_orders => true)
WHERE left_topic = 'billing' AND right_topic <> 'billing' AND right_year >= 2022
ORDER BY distance
LIMIT 10;
