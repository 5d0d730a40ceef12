//! Vectors that are not one column of lists.

use crate::support::*;

/// Each source has the rows [0, 0], [3, 4] and [9, 9].
async fn assert_one_pair(sandbox: &Sandbox, source: &str, arguments: &str, expected: &str) {
    let sql = format!("SELECT * FROM vector_self_join({source}, 5{arguments})");
    assert_eq!(sandbox.lines(&sql).await, [expected], "{source}");
}

#[tokio::test]
async fn a_column_for_each_dimension_is_a_vector() {
    let sandbox = Sandbox::new();
    for (header, arguments) in [
        ("id,emb_0,emb_1", ""),
        ("id,0,1", ""),
        (",0,1", ""),
        ("id,x,y", ", vector_column => '[xy]'"),
        ("id,e1,e2", ", vector_column => 'e*'"),
    ] {
        sandbox.write("a.csv", format!("{header}\n7,0,0\n8,3,4\n9,9,9\n"));
        assert_one_pair(&sandbox, "'@/a.csv'", arguments, "0 7 1 8 5.0").await;
    }
    assert_eq!(
        sandbox
            .lines("SELECT * FROM vector_dedup('@/a.csv', 5) WHERE NOT keep")
            .await,
        ["1 8 3 4 false 0 5.0"]
    );
    sandbox
        .lines("COPY (SELECT * FROM '@/a.csv') TO '@/s' STORED AS VECTORS")
        .await;
    assert_eq!(
        sandbox
            .lines("SELECT id, embedding FROM '@/s' LIMIT 1 OFFSET 1")
            .await,
        ["8 [3.0, 4.0]"]
    );

    for text in [
        "0.0e+00,0.0e+00\n3.0e+00,4.0e+00\n9.0e+00,9.0e+00\n",
        "0.0 0.0\n3.0 4.0\n9.0 9.0\n",
    ] {
        sandbox.write("b.csv", text);
        assert_one_pair(&sandbox, "'@/b.csv'", "", "0 1 5.0").await;
    }
    sandbox.write("c.csv", "7,0.0,0.0\n8,3.0,4.0\n9,9.0,9.0\n");
    assert_one_pair(&sandbox, "'@/c.csv'", "", "0 7 1 8 5.0").await;
    sandbox.assert_warned(&["leave out \"column_1\"", "vector_column => 'column_*'"]);

    sandbox.write("d.csv", "e_0,e_1,e_2\n1,2,x\n");
    for arguments in ["", ", vector_column => 'e_*'"] {
        sandbox
            .fails(
                &format!("SELECT * FROM vector_dedup('@/d.csv', 1{arguments})"),
                "\"e_2\" of '@/d.csv' is Utf8",
            )
            .await;
    }
    sandbox.write("e.csv", "a0,a1,b0,b1\n1,2,3,4\n");
    sandbox
        .fails(
            "SELECT * FROM vector_dedup('@/e.csv', 1)",
            "could be vectors: \"a*\", \"b*\"",
        )
        .await;
}

#[tokio::test]
async fn wide_files_of_columns_give_the_brute_force_pairs() {
    let (sandbox, rows) = (Sandbox::new(), random_rows(3, 60, 384));
    let line = |values: Vec<String>| values.join(",") + "\n";
    let header = line((0..384).map(|at| format!("emb_{at}")).collect());
    let body: String = rows
        .iter()
        .map(|row| {
            line(
                row.iter()
                    .map(|&value| f64::from(value).to_string())
                    .collect(),
            )
        })
        .collect();
    sandbox.write("a.csv", header + &body);
    sandbox
        .lines("COPY (SELECT * FROM '@/a.csv') TO '@/a.parquet'")
        .await;
    for name in ["a.csv", "a.parquet"] {
        let found = pairs(
            &sandbox.session,
            &sandbox.expand(&format!("vector_self_join('@/{name}', 15.5)")),
        )
        .await;
        assert_same_pairs(&found, &brute_force(&rows, 15.5));
    }
}

#[tokio::test]
async fn vectors_are_found_within_structs_lists_and_text() {
    let sandbox = Sandbox::new();
    let spark = |kind: u8, size: &str, indices: &str, values: &str| {
        format!(
            "({{'type': {kind}::TINYINT, 'size': {size}::INT, 'indices': {indices}::INT[], 'values': {values}::DOUBLE[]}})"
        )
    };
    let rows = [
        spark(0, "2", "[]", "[]"),
        spark(1, "NULL", "NULL", "[3, 4]"),
        spark(0, "2", "[1, 0]", "[9, 9]"),
    ]
    .join(", ");
    sandbox
        .lines(&format!(
            "COPY (SELECT column1 AS features FROM (VALUES {rows})) TO '@/spark.parquet'"
        ))
        .await;
    assert_one_pair(&sandbox, "'@/spark.parquet'", "", "0 1 5.0").await;
    sandbox
        .lines(&format!(
            "CREATE TABLE bad AS VALUES {}",
            spark(0, "2", "[2]", "[1]")
        ))
        .await;
    sandbox
        .fails(
            "SELECT * FROM vector_dedup('bad', 1)",
            "do not fit its size of 2",
        )
        .await;

    sandbox
        .lines("CREATE TABLE t (v DOUBLE[]) AS VALUES ([0, 0]), ([3, 4]), ([9, 9])")
        .await;
    assert_one_pair(&sandbox, "(SELECT [v] AS rows FROM t)", "", "0 1 5.0").await;
    sandbox
        .fails(
            "SELECT * FROM vector_dedup((SELECT [v, v] FROM t), 1)",
            "a nested list of 2 vectors",
        )
        .await;
    sandbox.write(
        "a.jsonl",
        "{\"f\": {\"v\": [0, 0]}}\n{\"f\": {\"v\": [3, 4]}}\n{\"f\": null}\n",
    );
    for (source, arguments) in [
        ("(SELECT {'a': {'b': v}} AS f FROM t)", ""),
        (
            "(SELECT {'other': [0.5], 'Values': v} AS f FROM t)",
            ", vector_column => 'f.values'",
        ),
        (
            "(SELECT {'v': [0.5]} AS f, v AS \"f.v\" FROM t)",
            ", vector_column => 'f.v'",
        ),
        ("'@/a.jsonl'", ", vector_column => 'f.v'"),
    ] {
        let sql = format!(
            "SELECT left_rowid, right_rowid, distance FROM vector_self_join({source}, 5{arguments})"
        );
        assert_eq!(sandbox.lines(&sql).await, ["0 1 5.0"], "{source}");
    }
    for (name, text) in [
        ("b.csv", "v,notes\n0 0,\n3 4,\n9 9,\n"),
        ("c.csv", "v,notes\n0|0,\n3|4,\n9|9,\n"),
        (
            "d.jsonl",
            "{\"v\": [[0, 0]], \"notes\": null}\n{\"v\": [[3, 4]]}\n",
        ),
    ] {
        sandbox.write(name, text);
        assert_one_pair(&sandbox, &format!("'@/{name}'"), "", "0 NULL 1 NULL 5.0").await;
    }
    assert_one_pair(
        &sandbox,
        "(SELECT '0.1 0.2' AS text, v::INT[] AS box FROM t)",
        "",
        "0 0.1 0.2 1 0.1 0.2 5.0",
    )
    .await;
    sandbox.assert_warned(&["\"box\" are taken", "\"text\" could be too"]);
}

#[tokio::test]
async fn bytes_and_base64_are_parsed() {
    let sandbox = Sandbox::new();
    for (call, expected) in [
        ("X'0000803f000000c0', 'float32'", "[1.0, -2.0]"),
        ("'AACAPwAAAMA=', 'FLOAT32'", "[1.0, -2.0]"),
        ("'ADwAwA', 'float16'", "[1, -2]"),
        ("X'000000000000f03f', 'float64'", "[1.0]"),
        ("'_wE=', 'int8'", "[-1, 1]"),
        ("X'ff01', 'uint8'", "[255, 1]"),
        ("NULL, 'uint8'", "NULL"),
    ] {
        assert_eq!(
            sandbox.lines(&format!("SELECT parse_vector({call})")).await,
            [expected],
            "{call}"
        );
    }
    sandbox
        .fails(
            "SELECT parse_vector(X'010203', 'float32')",
            "3 bytes are not a whole number of float32 values",
        )
        .await;
    sandbox
        .fails("SELECT parse_vector('a!', 'int8')", "'a!' is not base64")
        .await;
    sandbox
        .fails("SELECT parse_vector(X'01', 'float')", "the element must be")
        .await;
    sandbox
        .fails(
            "SELECT * FROM vector_dedup((SELECT X'01' AS b), 1)",
            "parse_vector(\"b\", 'float32')",
        )
        .await;
}

#[tokio::test]
async fn the_error_for_a_thousand_columns_is_short() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "a.csv",
        (0..1000)
            .map(|at| format!("c{at}x"))
            .collect::<Vec<_>>()
            .join(",")
            + "\n"
            + &["1"; 1000].join(","),
    );
    let error = try_run(
        &sandbox.session,
        &sandbox.expand("SELECT * FROM vector_dedup('@/a.csv', 1)"),
    )
    .await
    .unwrap_err()
    .to_string();
    assert!(
        error.contains("and 988 more") && error.len() < 500,
        "{error}"
    );
}
