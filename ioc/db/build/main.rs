//! Turns `dbd/` into Rust: menus as enums, fields as typed cells, and the tables that find a field by name.

mod model;
mod storage;
mod tables;

use std::path::{Path, PathBuf};
use std::{env, fs};

use rtioc_syntax::{Source, tree};

use model::Model;

fn main() {
    let folder = Path::new("../../dbd");
    println!("cargo::rerun-if-changed={}", folder.display());
    let mut model = Model::default();
    for path in [folder.to_owned(), folder.join("records")].iter().flat_map(|folder| definitions_in(folder)) {
        let source = Source::read(path).unwrap_or_else(|error| panic!("{error}"));
        let nodes = tree::parse(&source).unwrap_or_else(|errors| panic!("{}", errors[0]));
        nodes.iter().for_each(|node| model.add(node));
    }
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    for (file, code) in
        [("menus.rs", storage::menus(&model)), ("fields.rs", storage::structs(&model) + &tables::all(&model))]
    {
        fs::write(out.join(file), code).expect("OUT_DIR is writable");
    }
}

fn definitions_in(folder: &Path) -> Vec<PathBuf> {
    let entries =
        fs::read_dir(folder).expect("dbd/ is in the checkout").map(|entry| entry.expect("it is readable").path());
    let mut paths: Vec<_> = entries.filter(|path| path.extension().is_some_and(|end| end == "dbd")).collect();
    paths.sort();
    paths
}
