-- Deduplicate pictures by their perceptual hashes, which differ in a few bits after resizing or recompression.
CREATE TABLE pictures (path VARCHAR, pixels BIGINT, phash VARCHAR) AS VALUES
  ('beach.jpg',        12000000, 'c3d1e0f0b4a59687'),
  ('beach-small.jpg',    480000, 'c3d1e0f0b4a59683'),
  ('beach-share.webp',  2000000, 'c3d1e0f2b4a59607'),
  ('cat.png',           3000000, '9a65c53a1be4708f'),
  ('cat-copy.png',      3000000, '9a65c53a1be4708f'),
  ('forest.jpg',        8000000, '5e2b81d7694cf0a3');

-- Of each picture, the largest copy is kept.
SELECT path, keep, duplicate_of, distance
FROM vector_dedup('pictures', 4, metric => 'hamming', vector_column => 'phash', prefer => 'pixels DESC');

SELECT a.path, b.path AS near_copy, hamming_distance(a.phash, b.phash) AS bits
FROM pictures a JOIN pictures b ON hamming_distance(a.phash, b.phash) <= 4 AND a.path < b.path
ORDER BY bits, a.path;
