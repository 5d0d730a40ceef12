//! The operator under DataFusion's contracts, and statements that lean on them.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::physical_plan::limit::GlobalLimitExec;
use datafusion::physical_plan::{ExecutionPlan, collect, displayable};
use datafusion::prelude::SessionContext;
use datafusion_vector_join::run_sql;

use crate::support::*;

fn with_b(session: SessionContext) -> SessionContext {
    register(&session, "b", table(vectors(&random_rows(60, 1500, 2))));
    session
}

async fn physical(session: &SessionContext, sql: &str) -> Arc<dyn ExecutionPlan> {
    session
        .sql(sql)
        .await
        .unwrap()
        .create_physical_plan()
        .await
        .unwrap()
}

#[tokio::test]
async fn a_nested_loop_that_spills_gets_all_rows_again() {
    let temp = tempfile::tempdir().unwrap();
    let sql = "SELECT count(*), sum(j.left_id + j.right_id) FROM vector_self_join('top', 1.2) j
               JOIN (VALUES (0.3), (0.6)) limits (d) ON j.distance < limits.d + j.left_rowid / 1e9";
    let mut results = Vec::new();
    for limit in [16 << 20, 1 << 30] {
        let session = with_b(bounded_session(limit, temp.path()));
        run(
            &session,
            "CREATE VIEW top AS SELECT * FROM b ORDER BY id DESC LIMIT 1400",
        )
        .await;
        run(&session, "SET datafusion.optimizer.join_reordering = false").await;
        let plan = physical(&session, sql).await;
        results.push(lines(
            &collect(Arc::clone(&plan), session.task_ctx())
                .await
                .unwrap(),
        ));
        let spills = plan
            .exists(|node| Ok(node.metrics().and_then(|metrics| metrics.spill_count()) > Some(0)));
        assert_eq!(spills.unwrap(), limit < 1 << 30);
    }
    assert_eq!(results[0], results[1]);
}

#[tokio::test]
async fn the_operator_takes_new_children() {
    let session = with_b(session());
    let plan = physical(&session, "SELECT rowid FROM vector_groups('b', 0)").await;
    let limit = |node: Arc<dyn ExecutionPlan>| match node.children().is_empty() {
        true => Ok(Transformed::yes(
            Arc::new(GlobalLimitExec::new(node, 0, Some(7))) as _,
        )),
        false => Ok(Transformed::no(node)),
    };
    let limited = Arc::clone(&plan).transform_up(limit).unwrap().data;
    for (plan, rows) in [(limited, 7), (plan, 1500)] {
        assert_eq!(
            lines(&collect(plan, session.task_ctx()).await.unwrap()).len(),
            rows
        );
    }
}

#[tokio::test]
async fn planning_or_optimizing_again_changes_nothing() {
    let session = with_b(session());
    run(&session, "SET datafusion.execution.batch_size = 10").await;
    let sql = "SELECT rowid, id FROM vector_groups((SELECT * FROM b WHERE id % 2 = 0 ORDER BY id DESC), 0)";
    let explain = async || lines(&run(&session, &format!("EXPLAIN {sql}")).await);
    assert_eq!(explain().await, explain().await);

    let (mut plan, state) = (physical(&session, sql).await, session.state());
    let before = displayable(plan.as_ref()).indent(true).to_string();
    for rule in state.physical_optimizers() {
        plan = rule.optimize(plan, state.config_options()).unwrap();
    }
    assert_eq!(displayable(plan.as_ref()).indent(true).to_string(), before);
    let expected: Vec<String> = (0..750)
        .map(|row| format!("{row} {}", 1498 - 2 * row))
        .collect();
    assert_eq!(
        lines(&collect(plan, session.task_ctx()).await.unwrap()),
        expected
    );
}

#[tokio::test]
async fn a_filtered_query_over_files_numbers_its_rows_in_their_order() {
    let (session, folder) = (session(), tempfile::tempdir().unwrap());
    let whole = table(vectors(&random_rows(61, 30_000, 2)));
    for part in 0..3 {
        write_parquet(
            &folder.path().join(format!("{part}.parquet")),
            &whole.slice(part * 10_000, 10_000),
            None,
        );
    }
    let source = format!(
        "(SELECT id, v FROM '{}/*.parquet' WHERE id % 3 = 0)",
        folder.path().display()
    );
    let sql = format!("SELECT count(*) FROM vector_dedup({source}, 0) WHERE id = 3 * rowid");
    assert_eq!(number(&session, &sql).await, 10_000);
}

#[tokio::test]
async fn a_folder_takes_neither_a_ctes_name_nor_a_tables() {
    let (session, folder) = (with_b(session()), tempfile::tempdir().unwrap());
    write_parquet(
        &folder.path().join("a.parquet"),
        &table(vectors(&[vec![0.0]])),
        None,
    );
    let name = folder.path().display();
    let count = format!("SELECT count(*) FROM vector_groups('{name}', 0)");
    assert_eq!(number(&session, &count).await, 1);
    assert_eq!(
        number(
            &session,
            &format!("WITH \"{name}\" AS (SELECT * FROM b LIMIT 5) {count}")
        )
        .await,
        5
    );
    for kind in ["TABLE", "VIEW"] {
        run_sql(
            &session,
            &format!("CREATE {kind} \"{name}\" AS SELECT * FROM b LIMIT 3"),
        )
        .await
        .unwrap();
        assert_eq!(number(&session, &count).await, 3);
        run_sql(&session, &format!("DROP {kind} \"{name}\""))
            .await
            .unwrap();
        assert_fails(
            &session,
            &format!("DROP {kind} \"{name}\""),
            "doesn't exist",
        )
        .await;
        // Nor does one that is no table at all.
        std::fs::write(folder.path().join("b.csv"), "x\n1\n").unwrap();
        assert_fails(&session, &count, "several kinds").await;
    }
}

#[tokio::test]
async fn a_chain_too_long_to_plan_is_refused_but_a_long_list_is_not() {
    let session = with_b(session());
    let terms = |count: usize, term: fn(usize) -> String, between: &str| {
        (0..count).map(term).collect::<Vec<_>>().join(between)
    };
    let sum = format!("SELECT {}", terms(10_000, |_| "1".into(), "+"));
    let alternatives = format!(
        "SELECT * FROM b WHERE {}",
        terms(20_000, |id| format!("(id = {id})"), " OR ")
    );
    for sql in [sum, alternatives] {
        assert_fails(&session, &sql, "operators in a row").await;
    }
    let list = format!(
        "SELECT * FROM b WHERE -id IN ({})",
        terms(10_000, |id| format!("-{id}"), ", ")
    );
    assert_eq!(
        run(&session, &list)
            .await
            .iter()
            .map(RecordBatch::num_rows)
            .sum::<usize>(),
        1500
    );
}
