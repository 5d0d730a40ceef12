//! Lets an `INSERT` into a store take vectors that are text, as those of a CSV file are.
//!
//! DataFusion's planner casts each column before the store sees it, and has no cast from text to a vector.

use datafusion::common::Column;
use datafusion::execution::SessionState;
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::{IdentNormalizer, object_name_to_table_reference};
use datafusion::sql::sqlparser::ast::{
    self, Expr, Function, FunctionArg, FunctionArgumentList, FunctionArguments, Ident, Insert,
    PipeOperator, SelectItem, SetExpr, TableObject,
};

use crate::engine::columns::is_text;
use crate::sql::stores::StoreTable;

/// Puts `parse_vector` around the vectors of an `INSERT`. `None` unless they are text, and go into a store.
pub async fn parse_in_insert(state: &SessionState, statement: &mut Statement) -> Option<()> {
    let insert = insert_of(statement)?;
    let vector = vector_position(state, insert).await?;
    let query = insert.source.as_mut()?;
    let rows = Statement::Statement(Box::new(ast::Statement::Query(query.clone())));
    let rows = state.statement_to_plan(rows).await.ok()?;
    rows.schema()
        .fields()
        .get(vector)
        .filter(|field| is_text(field.data_type()))?;

    if let SetExpr::Values(values) = query.body.as_mut() {
        for row in &mut values.rows {
            row[vector] = parsed(row[vector].clone());
        }
        return Some(());
    }
    let mut columns: Vec<Expr> = rows.schema().columns().iter().map(reference_to).collect();
    columns[vector] = parsed(columns[vector].clone());
    // Unlike a query around it, this keeps the query's ORDER BY.
    query.pipe_operators.push(PipeOperator::Select {
        exprs: columns.into_iter().map(SelectItem::UnnamedExpr).collect(),
    });
    Some(())
}

fn insert_of(statement: &mut Statement) -> Option<&mut Insert> {
    match statement {
        Statement::Explain(explain) => insert_of(&mut explain.statement),
        Statement::Statement(statement) => match statement.as_mut() {
            ast::Statement::Insert(insert) => Some(insert),
            _ => None,
        },
        _ => None,
    }
}

/// Which of the inserted columns is the vectors, if the target is a store.
async fn vector_position(state: &SessionState, insert: &Insert) -> Option<usize> {
    let TableObject::TableName(name) = &insert.table else {
        return None;
    };
    let normalizes = state.config_options().sql_parser.enable_ident_normalization;
    let name = object_name_to_table_reference(name.clone(), normalizes).ok()?;
    let table = state
        .schema_for_ref(name.clone())
        .ok()?
        .table(name.table())
        .await
        .ok()??;
    let store = &table.downcast_ref::<StoreTable>()?.opened;
    let vector = store.manifest.vector_column;
    if insert.columns.is_empty() {
        return Some(vector);
    }
    let is_vector = |name: &Ident| {
        IdentNormalizer::new(normalizes).normalize(name.clone())
            == *store.schema.field(vector).name()
    };
    insert.columns.iter().position(|column| {
        column
            .0
            .last()
            .and_then(|part| part.as_ident())
            .is_some_and(is_vector)
    })
}

fn reference_to(column: &Column) -> Expr {
    let quoted = |name: &str| Ident::with_quote('"', name);
    match &column.relation {
        Some(table) => Expr::CompoundIdentifier(vec![quoted(table.table()), quoted(&column.name)]),
        None => Expr::Identifier(quoted(&column.name)),
    }
}

fn parsed(text: Expr) -> Expr {
    let args = vec![FunctionArg::Unnamed(text.into())];
    Expr::Function(Function {
        name: Ident::new("parse_vector").into(),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args: FunctionArguments::List(FunctionArgumentList {
            duplicate_treatment: None,
            args,
            clauses: Vec::new(),
        }),
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}
