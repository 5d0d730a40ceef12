//! Implements async methods of DataFusion's traits in a way that is quick to compile.
//!
//! `#[async_trait]` gives each method `where` clauses on its lifetimes. Under such clauses, rustc does not cache its proof that
//! a future is `Send`. A future that holds an `Expr` or a `LogicalPlan` reaches all types of the SQL parser, and that proof
//! then takes nine seconds for each method. These macros write the signature that `#[async_trait]` would, and box the
//! future in a function without the clauses.

/// Implements `TableProvider::scan` by an `async fn` of the table that has the same arguments.
macro_rules! scan_with {
    ($table:ident::$method:ident) => {
        fn scan<'table, 'session, 'projection, 'filters, 'future>(
            &'table self,
            session: &'session dyn Session,
            projection: Option<&'projection Vec<usize>>,
            filters: &'filters [Expr],
            limit: Option<usize>,
        ) -> futures::future::BoxFuture<'future, Result<Arc<dyn ExecutionPlan>>>
        where
            'table: 'future,
            'session: 'future,
            'projection: 'future,
            'filters: 'future,
        {
            fn boxed<'a>(
                table: &'a $table,
                session: &'a dyn Session,
                projection: Option<&'a Vec<usize>>,
                filters: &'a [Expr],
                limit: Option<usize>,
            ) -> futures::future::BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
                Box::pin(table.$method(session, projection, filters, limit))
            }
            boxed(self, session, projection, filters, limit)
        }
    };
}

/// Implements `TableProviderFactory::create` by an `async fn` of the factory that has the same arguments.
macro_rules! create_with {
    ($factory:ident::$method:ident) => {
        fn create<'factory, 'session, 'statement, 'future>(
            &'factory self,
            session: &'session dyn Session,
            statement: &'statement CreateExternalTable,
        ) -> futures::future::BoxFuture<'future, Result<Arc<dyn TableProvider>>>
        where
            'factory: 'future,
            'session: 'future,
            'statement: 'future,
        {
            fn boxed<'a>(
                factory: &'a $factory,
                session: &'a dyn Session,
                statement: &'a CreateExternalTable,
            ) -> futures::future::BoxFuture<'a, Result<Arc<dyn TableProvider>>> {
                Box::pin(factory.$method(session, statement))
            }
            boxed(self, session, statement)
        }
    };
}

pub(super) use {create_with, scan_with};
