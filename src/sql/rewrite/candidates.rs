//! Finds the conditions of a ranking that the nearest join can use, so that it need not try every pair.

use datafusion::error::Result;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Join, LogicalPlan, Operator};

use super::bound::{Bound, Distance};
use crate::engine::columns::key_type;
use crate::sql::operator::Condition;

/// What the conditions say of the pairs that are ranked.
pub struct Candidates {
    /// A left and a right value that must be equal. They become a `within`.
    pub keys: Vec<(Expr, Expr)>,
    /// Conditions on right rows that leave out NULL keys. To `within` those are equal, and to `=` they are not.
    pub known_keys: Vec<Expr>,
    /// The conditions that bound the distance. All pairs that pass them go before all that do not.
    pub bounds: Vec<Expr>,
    /// The least of those bounds, or infinity.
    pub threshold: f64,
}

impl Candidates {
    /// `conditions` are coerced, and over the columns of `join`. The pairs are ranked by `distance`.
    pub fn of(conditions: &[Expr], join: &Join, distance: &Distance) -> Result<Self> {
        let mut found = Self {
            keys: Vec::new(),
            known_keys: Vec::new(),
            bounds: Vec::new(),
            threshold: f64::INFINITY,
        };
        for condition in conditions {
            if let Some(bound) =
                Bound::of(condition, join).filter(|bound| bound.distance.call == distance.call)
            {
                found.threshold = found.threshold.min(bound.threshold);
                found.bounds.push(condition.clone());
            } else if let Some((left, operator, right)) = equal_keys(condition, join) {
                if operator == Operator::Eq && right.nullable(join.right.schema())? {
                    found.known_keys.push(right.clone().is_not_null());
                }
                found.keys.push((left.clone(), right.clone()));
            }
        }
        Ok(found)
    }
}

/// The two sides of a condition such as `d.k = q.k`, that of the join's left side first.
fn equal_keys<'a>(condition: &'a Expr, join: &Join) -> Option<(&'a Expr, Operator, &'a Expr)> {
    let Expr::BinaryExpr(BinaryExpr {
        left,
        op: op @ (Operator::Eq | Operator::IsNotDistinctFrom),
        right,
    }) = condition
    else {
        return None;
    };
    // A list could be the vectors themselves, which are no key.
    let type_in = |key: &Expr, side: &LogicalPlan| {
        let is_of_side = key.any_column_refs()
            && key
                .column_refs()
                .iter()
                .all(|column| side.schema().has_column(column));
        key.get_type(side.schema())
            .ok()
            .filter(|own| is_of_side && Condition::can_hold(key) && !own.is_nested())
    };
    let fits = |(ours, theirs): &(&Expr, &Expr)| {
        let types = type_in(ours, &join.left).zip(type_in(theirs, &join.right));
        types.is_some_and(|(ours, theirs)| key_type(&ours, &theirs).is_some())
    };
    let (ours, theirs) = [(&**left, &**right), (&**right, &**left)]
        .into_iter()
        .find(fits)?;
    Some((ours, *op, theirs))
}
