//! Every type of vector column and of attribute column.

use std::sync::Arc;

use arrow::array::*;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Int8Type, Int32Type};

use crate::support::*;

#[tokio::test]
async fn every_list_and_element_type_gives_the_same_pairs() {
    let session = session();
    let rows: Rows = random_rows(10, 60, 3)
        .iter()
        .map(|row| {
            row.iter()
                .map(|value| (value * 10.0 + 10.0).round())
                .collect()
        })
        .collect();
    let expected = brute_force(&rows[5..55], 6.0);
    use DataType::*;
    for element in [
        Float16,
        Float32,
        Float64,
        Int8,
        UInt8,
        Int16,
        UInt16,
        Int32,
        UInt32,
        Int64,
        UInt64,
        Decimal128(10, 2),
    ] {
        let values = cast(&Float32Array::from(rows.concat()), &element).unwrap();
        let field = Arc::new(Field::new("element", element, false));
        let plain = cast(&lists(values, 3), &List(field.clone())).unwrap();
        for list in [
            List(field.clone()),
            LargeList(field.clone()),
            ListView(field.clone()),
            LargeListView(field.clone()),
            FixedSizeList(field.clone(), 3),
        ] {
            register(
                &session,
                "t",
                table(cast(&plain, &list).unwrap().slice(5, 50)),
            );
            assert_same_pairs(
                &pairs(&session, "vector_self_join('t', 6)").await,
                &expected,
            );
        }
    }
}

/// A table with `id`, `v`, and a column of each kind of Arrow type, NULLs included.
pub fn every_type(rows: &[Vec<f32>]) -> RecordBatch {
    let numbers = || (0..rows.len() as i32).map(|row| (row % 7 > 0).then_some(row));
    let texts: ArrayRef = Arc::new(
        numbers()
            .map(|row| row.map(|row| format!("a text of some length, {}", row % 100)))
            .collect::<StringArray>(),
    );
    let integers: ArrayRef = Arc::new(numbers().collect::<Int32Array>());
    let views = cast(&texts, &DataType::Utf8View).unwrap();
    let mut map = MapBuilder::new(None, StringBuilder::new(), Int32Builder::new());
    for row in numbers() {
        map.keys().append_value("key");
        map.values().append_option(row);
        map.append(true).unwrap();
    }
    let runs = RunArray::<Int32Type>::try_new(
        &Int32Array::from(vec![1, rows.len() as i32]),
        &StringArray::from(vec!["first", "rest"]),
    )
    .unwrap();
    let base = table(vectors(rows));
    let columns: [(&str, ArrayRef); 14] = [
        ("id", base.column(0).clone()),
        ("v", base.column(1).clone()),
        ("Mixed Case.dot", integers.clone()),
        (
            "flag",
            Arc::new(
                numbers()
                    .map(|row| row.map(|row| row % 2 == 0))
                    .collect::<BooleanArray>(),
            ),
        ),
        ("view", views.clone()),
        ("large", cast(&texts, &DataType::LargeBinary).unwrap()),
        (
            "dictionary",
            Arc::new(
                texts
                    .as_string::<i32>()
                    .iter()
                    .collect::<DictionaryArray<Int8Type>>(),
            ),
        ),
        (
            "time",
            Arc::new(
                TimestampSecondArray::from_iter_values(0..rows.len() as i64)
                    .with_timezone("+01:00"),
            ),
        ),
        (
            "money",
            Arc::new(Decimal128Array::from_iter_values(0..rows.len() as i128)),
        ),
        (
            "list",
            Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(
                numbers().map(|row| row.map(|row| vec![Some(row); row as usize % 3])),
            )),
        ),
        (
            "nested",
            Arc::new(StructArray::try_from(vec![("number", integers), ("view", views)]).unwrap()),
        ),
        ("map", Arc::new(map.finish())),
        ("runs", Arc::new(runs)),
        ("nothing", Arc::new(NullArray::new(rows.len()))),
    ];
    RecordBatch::try_from_iter(columns).unwrap()
}

#[tokio::test]
async fn attributes_of_every_type_come_through_the_disk_with_their_rows() {
    let temp = tempfile::tempdir().unwrap();
    let session = bounded_session(4 << 20, temp.path());
    let source = every_type(&random_rows(11, 8000, 4));
    register(&session, "t", source.clone());
    let found = run(&session, "SELECT * FROM vector_self_join('t', 0.08)").await;
    assert!(found.iter().map(RecordBatch::num_rows).sum::<usize>() > 100);
    for (batch, side) in found
        .iter()
        .flat_map(|batch| [(batch, "left"), (batch, "right")])
    {
        let expected =
            arrow::compute::take_record_batch(&source, &batch[&format!("{side}_rowid")]).unwrap();
        for field in source
            .schema()
            .fields()
            .iter()
            .filter(|field| field.name() != "v")
        {
            let (found, expected) = (
                &batch[&format!("{side}_{}", field.name())],
                &expected[field.name()],
            );
            assert_eq!(found.data_type(), expected.data_type());
            let shown = |column: &ArrayRef| {
                lines(&[RecordBatch::try_from_iter([("", column.clone())]).unwrap()])
            };
            assert_eq!(shown(found), shown(expected), "{field}");
        }
    }
    assert!(
        metrics(&session, "SELECT * FROM vector_self_join('t', 0.08)").await("bytes_written") > 0
    );
}

#[tokio::test]
async fn dictionaries_of_any_values_and_small_keys_come_back_from_a_store() {
    let (session, folder) = (session(), tempfile::tempdir().unwrap());
    let batch = |part: usize| {
        let keys = || Int8Array::from_iter_values(0..100);
        let tags = StringArray::from_iter_values((0..100).map(|at| format!("{part}-{at}")));
        let flags: ArrayRef = Arc::new(DictionaryArray::new(
            keys(),
            Arc::new(BooleanArray::from_iter(
                (0..100).map(|at| Some(at % 3 == 0)),
            )),
        ));
        let nested = StructArray::try_from(vec![("flag", Arc::clone(&flags))]).unwrap();
        let tags: ArrayRef = Arc::new(DictionaryArray::new(keys(), Arc::new(tags)));
        let columns = [
            ("tag", tags),
            ("flag", flags),
            ("nested", Arc::new(nested)),
            ("v", vectors(&random_rows(part as u64, 100, 2))),
        ];
        RecordBatch::try_from_iter(columns).unwrap()
    };
    let table = datafusion::datasource::MemTable::try_new(
        batch(0).schema(),
        vec![(0..3).map(batch).collect()],
    );
    session
        .register_table("t", Arc::new(table.unwrap()))
        .unwrap();
    let store = folder.path().join("s").display().to_string();
    run(&session, &format!("COPY t TO '{store}' STORED AS VECTORS")).await;
    assert_eq!(
        sorted_lines(&session, &format!("SELECT * FROM '{store}'")).await,
        sorted_lines(&session, "SELECT * FROM t").await
    );
    let sql = format!(
        "SELECT DISTINCT left_rowid FROM vector_self_join('{store}', 9) WHERE left_tag = '2-5'"
    );
    assert_eq!(sorted_lines(&session, &sql).await, ["205"]);
}
