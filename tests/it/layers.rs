//! Imports go one way through the layers.

use crate::support::files;

const LAYERS: [&str; 8] = ["sql", "execute", "orchestrate", "store", "partition", "vector", "kernel", "job"];

#[test]
fn a_layer_uses_only_those_below_it() {
    for (level, layer) in LAYERS.iter().enumerate().skip(1) {
        for file in files(format!("src/{layer}").as_ref()).into_iter().chain([format!("src/{layer}.rs").into()]) {
            let text = std::fs::read_to_string(&file).unwrap();
            let mut forbidden = LAYERS[..level]
                .iter()
                .map(|above| format!("crate::{above}"))
                .chain(["datafusion::".into(), "crate::{".into()]);
            assert_eq!(forbidden.find(|path| text.contains(path)), None, "{file:?}");
        }
    }
}
