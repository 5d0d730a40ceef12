//! Masks as a method.

use std::fmt;

use super::blocks;
use super::masks::Masks;
use crate::engine::execute::Join;
use crate::engine::execute::method::Method;
use crate::engine::execute::pairs::Collectors;
use crate::engine::job::{Job, Path, Result};

impl Method for Masks {
    type Prepared = ();

    fn path(&self) -> Path {
        Path::Bits
    }

    fn sweep(self, job: &Job, join: &Join, (): (), collectors: Collectors) -> Result<()> {
        blocks::run(job, join, &self, collectors)
    }
}

impl fmt::Display for Masks {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "bits under {} masks", self.all.len())
    }
}
