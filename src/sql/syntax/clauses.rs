//! The clauses that DataFusion's parser takes and its planner drops. Each is made to work, or is refused.
//!
//! Those that cannot change an answer are let through: locks, hints and `MATERIALIZED`.

use std::ops::ControlFlow;

use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{
    self, DuplicateTreatment, Expr, FromTable, Function, FunctionArguments, GroupByExpr, Ident,
    ObjectNamePart, PipeOperator, Query, Select, SelectItem, SelectItemQualifiedWildcardKind,
    SetExpr, TableAlias, TableFactor, VisitMut, VisitorMut,
};

/// Changes `statement` so that all its clauses count, or says which one cannot.
pub fn honour_clauses(state: &SessionState, statement: &mut Statement) -> Result<()> {
    let mut visitor = Clauses {
        state,
        swapped: None,
    };
    let walk = match statement {
        Statement::Statement(statement) => statement.visit(&mut visitor),
        Statement::Explain(explain) => return honour_clauses(state, &mut explain.statement),
        Statement::CopyTo(copy) => {
            if let Some(format) = copy
                .stored_as
                .as_ref()
                .filter(|name| state.get_file_format_factory(name).is_none())
            {
                return plan_err!(
                    "COPY: there is no format {format}. Use PARQUET, CSV, JSON, ARROW, NPY or VECTORS"
                );
            }
            let CopyToSource::Query(query) = &mut copy.source else {
                return Ok(());
            };
            query.visit(&mut visitor)
        }
        _ => return Ok(()),
    };
    match walk {
        ControlFlow::Break(Dropped(clause, advice)) => {
            plan_err!("{clause} is not supported. {advice}")
        }
        ControlFlow::Continue(()) => Ok(()),
    }
}

/// A clause, and what to write instead.
struct Dropped(&'static str, &'static str);

const LEAVE_OUT: &str = "Leave it out";

fn refuse_if(is_there: bool, clause: &'static str, advice: &'static str) -> ControlFlow<Dropped> {
    if is_there {
        ControlFlow::Break(Dropped(clause, advice))
    } else {
        ControlFlow::Continue(())
    }
}

struct Clauses<'a> {
    state: &'a SessionState,
    /// The name and the alias of the table of a `DELETE`, which the planner knows only by its name. The two trade
    /// places throughout the statement. So a subquery of the same table does not capture what the alias stood for.
    swapped: Option<[Ident; 2]>,
}

impl Clauses<'_> {
    fn normalized(&self, name: &Ident) -> String {
        IdentNormalizer::new(
            self.state
                .config_options()
                .sql_parser
                .enable_ident_normalization,
        )
        .normalize(name.clone())
    }

    /// The name that takes the place of this one, if it is one of the swapped.
    fn counterpart(&self, name: &Ident) -> Option<Ident> {
        let names = self.swapped.as_ref()?;
        let at = names
            .iter()
            .position(|swapped| self.normalized(swapped) == self.normalized(name))?;
        Some(names[1 - at].clone())
    }

    fn swap(&self, name: &mut Ident) {
        if let Some(other) = self.counterpart(name) {
            *name = other;
        }
    }

    fn swap_table(&self, table: &mut TableFactor) {
        match table {
            TableFactor::Table {
                alias: Some(alias), ..
            }
            | TableFactor::Derived {
                alias: Some(alias), ..
            }
            | TableFactor::Function {
                alias: Some(alias), ..
            }
            | TableFactor::UNNEST {
                alias: Some(alias), ..
            }
            | TableFactor::NestedJoin {
                alias: Some(alias), ..
            } => self.swap(&mut alias.name),
            TableFactor::Table { name, alias, .. } => {
                let other = last_name(name).and_then(|name| self.counterpart(name));
                *alias = other.map(|name| TableAlias {
                    explicit: true,
                    name,
                    columns: Vec::new(),
                    at: None,
                });
            }
            _ => {}
        }
    }

    fn check_call(&self, call: &Function) -> ControlFlow<Dropped> {
        refuse_if(
            call.parameters != FunctionArguments::None,
            "A second list of arguments",
            "Give all in one list",
        )?;
        let is_ordered_window = call.over.is_some() && !call.within_group.is_empty();
        refuse_if(
            is_ordered_window,
            "WITHIN GROUP together with OVER",
            "Put the ORDER BY into OVER",
        )?;
        let is_scalar = |name: &Ident| {
            self.state
                .scalar_functions()
                .contains_key(&name.value.to_lowercase())
        };
        if !last_name(&call.name).is_some_and(is_scalar) {
            return ControlFlow::Continue(());
        }
        let advice = "This function works on one row at a time";
        refuse_if(call.filter.is_some(), "FILTER", advice)?;
        refuse_if(call.over.is_some(), "OVER", advice)?;
        refuse_if(
            call.null_treatment.is_some(),
            "IGNORE NULLS or RESPECT NULLS",
            advice,
        )?;
        refuse_if(!call.within_group.is_empty(), "WITHIN GROUP", advice)?;
        let FunctionArguments::List(list) = &call.args else {
            return ControlFlow::Continue(());
        };
        refuse_if(
            list.duplicate_treatment == Some(DuplicateTreatment::Distinct),
            "DISTINCT",
            advice,
        )?;
        refuse_if(
            !list.clauses.is_empty(),
            "A clause after the arguments",
            advice,
        )
    }
}

fn last_name(name: &ast::ObjectName) -> Option<&Ident> {
    name.0.last()?.as_ident()
}

fn check_table(table: &TableFactor) -> ControlFlow<Dropped> {
    let sampling = "For a tenth of the rows, use WHERE random() < 0.1";
    let numbering = "Use row_number() OVER ()";
    match table {
        TableFactor::Table {
            sample,
            version,
            partitions,
            json_path,
            with_ordinality,
            args,
            alias,
            ..
        } => {
            refuse_if(sample.is_some(), "TABLESAMPLE", sampling)?;
            refuse_if(
                version.is_some(),
                "A version of a table",
                "Only its present rows can be read",
            )?;
            refuse_if(
                !partitions.is_empty(),
                "PARTITION",
                "Choose the rows with WHERE",
            )?;
            refuse_if(
                json_path.is_some(),
                "A path after a table's name",
                "Use unnest",
            )?;
            refuse_if(*with_ordinality, "WITH ORDINALITY", numbering)?;
            refuse_if(
                args.as_ref().is_some_and(|args| args.settings.is_some()),
                "SETTINGS",
                "Use SET",
            )?;
            refuse_if(
                alias.as_ref().is_some_and(|alias| alias.at.is_some()),
                "AT after an alias",
                numbering,
            )
        }
        TableFactor::Derived { sample, .. } => refuse_if(sample.is_some(), "TABLESAMPLE", sampling),
        TableFactor::Function {
            with_ordinality, ..
        } => refuse_if(*with_ordinality, "WITH ORDINALITY", numbering),
        _ => ControlFlow::Continue(()),
    }
}

/// Whether any `SELECT` of a union or the like has `INTO`.
fn has_inner_into(body: &SetExpr) -> bool {
    let has_into = |part: &SetExpr| {
        matches!(part, SetExpr::Select(select) if select.into.is_some()) || has_inner_into(part)
    };
    matches!(body, SetExpr::SetOperation { left, right, .. } if has_into(right) || has_into(left))
}

impl VisitorMut for Clauses<'_> {
    type Break = Dropped;

    fn pre_visit_statement(&mut self, statement: &mut ast::Statement) -> ControlFlow<Dropped> {
        match statement {
            ast::Statement::Update(update) => refuse_if(
                !update.table.joins.is_empty(),
                "UPDATE of a join",
                LEAVE_OUT,
            ),
            ast::Statement::Delete(delete) => {
                let (FromTable::WithFromKeyword(tables) | FromTable::WithoutKeyword(tables)) =
                    &delete.from;
                let Some(TableFactor::Table {
                    name,
                    alias: Some(alias),
                    ..
                }) = tables.first().map(|it| &it.relation)
                else {
                    return ControlFlow::Continue(());
                };
                self.swapped = last_name(name).map(|name| [name.clone(), alias.name.clone()]);
                refuse_if(
                    !alias.columns.is_empty(),
                    "A list of columns in the alias of a DELETE",
                    LEAVE_OUT,
                )
            }
            _ => ControlFlow::Continue(()),
        }
    }

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Dropped> {
        refuse_if(
            query.for_clause.is_some(),
            "FOR JSON, XML or BROWSE",
            "Use COPY to write a format",
        )?;
        refuse_if(
            query.format_clause.is_some(),
            "FORMAT",
            "Use COPY to write a format",
        )?;
        refuse_if(query.settings.is_some(), "SETTINGS", "Use SET")?;
        refuse_if(
            has_inner_into(&query.body),
            "INTO within a set operation",
            "Use CREATE TABLE AS",
        )?;
        for operator in &query.pipe_operators {
            if let PipeOperator::Aggregate {
                full_table_exprs,
                group_by_expr,
            } = operator
            {
                let is_ordered = full_table_exprs
                    .iter()
                    .chain(group_by_expr)
                    .any(|it| it.order_by.asc.is_some());
                refuse_if(is_ordered, "ASC or DESC in AGGREGATE", "Add |> ORDER BY")?;
            }
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Dropped> {
        refuse_if(select.prewhere.is_some(), "PREWHERE", "Use WHERE")?;
        refuse_if(
            !select.connect_by.is_empty(),
            "CONNECT BY",
            "Use WITH RECURSIVE",
        )?;
        refuse_if(
            select.exclude.is_some(),
            "EXCLUDE after a list of columns",
            "Put it right after the *",
        )?;
        refuse_if(
            select.value_table_mode.is_some(),
            "SELECT AS STRUCT or VALUE",
            "Use named_struct",
        )?;
        let (GroupByExpr::All(modifiers) | GroupByExpr::Expressions(_, modifiers)) =
            &select.group_by;
        let advice = "Use GROUP BY ROLLUP (...), CUBE (...) or GROUPING SETS (...)";
        refuse_if(!modifiers.is_empty(), "A modifier after GROUP BY", advice)?;
        for item in &mut select.projection {
            if let SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options) = item
            {
                refuse_if(
                    options.opt_ilike.is_some(),
                    "ILIKE after *",
                    "List the columns",
                )?;
            }
            if let SelectItem::QualifiedWildcard(
                SelectItemQualifiedWildcardKind::ObjectName(table),
                _,
            ) = item
                && let [ObjectNamePart::Identifier(name)] = &mut table.0[..]
            {
                self.swap(name);
            }
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Dropped> {
        self.swap_table(table);
        // An application's own planner of relations may know these clauses.
        if self.state.relation_planners().len() > 1 {
            ControlFlow::Continue(())
        } else {
            check_table(table)
        }
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Dropped> {
        match expr {
            Expr::Function(call) => return self.check_call(call),
            Expr::CompoundIdentifier(names) => {
                names.iter_mut().take(1).for_each(|table| self.swap(table))
            }
            // As in `s.embedding[1]`.
            Expr::CompoundFieldAccess { root, access_chain } => {
                if let (Expr::Identifier(table), Some(ast::AccessExpr::Dot(_))) =
                    (root.as_mut(), access_chain.first())
                {
                    self.swap(table);
                }
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }
}
