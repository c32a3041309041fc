//! What a `.dbd` file may add: menus and breakpoint tables.
//!
//! A site's expanded `.dbd` declares every record type, device and function of its old IOC. None of that is an error
//! here: what we lack is refused when a record uses it.

use std::sync::Arc;

use foldhash::HashMap;
use rtioc_syntax::db::Refusal;
use rtioc_syntax::number;
use rtioc_syntax::tree::Node;

use super::Loaded;
use crate::breakpoints::Table;
use crate::kind::{Kind, Shape};
use crate::menus::BUILT_IN;
use crate::scan::parse_periods;

/// The choices of every menu, and each record type's DTYP choices under the type's name.
pub(crate) struct Menus(HashMap<&'static str, Vec<String>>);

impl Default for Menus {
    fn default() -> Self {
        Self(
            BUILT_IN
                .iter()
                .map(|&(name, choices)| (name, choices.iter().map(|&choice| choice.into()).collect()))
                .collect(),
        )
    }
}

impl Menus {
    pub fn named(&self, name: &str) -> &[String] {
        self.0.get(name).map_or(&[], Vec::as_slice)
    }

    /// The choices of a field of `kind`, if it is a menu.
    pub fn choices(&self, shape: Shape, kind: &Kind) -> Option<&[String]> {
        match shape {
            Shape::Menu(name) => Some(self.named(name)),
            Shape::Device => Some(self.named(kind.name)),
            _ => None,
        }
    }

    /// The index of a DTYP choice, which is added if it is new.
    pub(super) fn add_device(&mut self, record_type: &'static str, name: &str) -> u16 {
        let choices = self.0.entry(record_type).or_default();
        choices.iter().position(|choice| choice == name).unwrap_or_else(|| {
            choices.push(name.into());
            choices.len() - 1
        }) as u16
    }
}

impl Loaded {
    pub(super) fn define(&mut self, node: &Node) -> Result<(), Refusal> {
        match (node.keyword.as_str(), node.args[0].as_str()) {
            ("menu", "menuScan") => self.replace_menu("menuScan", node, |choices| parse_periods(choices).map(drop)),
            ("menu", "menuConvert") => self.replace_menu("menuConvert", node, |choices| {
                let is_sound = choices.len() >= 3 && choices[..3] == ["NO CONVERSION", "SLOPE", "LINEAR"];
                is_sound.then_some(()).ok_or("menuConvert must begin with NO CONVERSION, SLOPE and LINEAR".into())
            }),
            ("breaktable", name) => {
                self.tables.insert(name.into(), Arc::new(breakpoint_table(node)?));
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// As in Base, the first definition that a site loads stands, so its expanded `.dbd` does not undo a `-D`.
    fn replace_menu(
        &mut self,
        name: &'static str,
        node: &Node,
        check: fn(&[String]) -> Result<(), String>,
    ) -> Result<(), Refusal> {
        let choices: Vec<_> = node.children.iter().filter_map(|choice| choice.args.get(1).cloned()).collect();
        if self.replaced_menus.contains(&name) {
            return Ok(());
        }
        if self.catalogue.has_records() && choices != self.menus.named(name) {
            return Err(Refusal::new(0, format!("{name} must be loaded before any record")));
        }
        check(&choices).map_err(|why| Refusal::new(0, why))?;
        self.menus.0.insert(name, choices);
        self.replaced_menus.push(name);
        Ok(())
    }
}

fn breakpoint_table(node: &Node) -> Result<Table, Refusal> {
    let parse = |(index, word): (usize, &String)| {
        number::parse_f64(word.as_bytes()).map_err(|_| Refusal::new(index, format!("`{word}` is not a number")))
    };
    let numbers = node.args.iter().enumerate().skip(1).map(parse).collect::<Result<Vec<_>, _>>()?;
    match numbers.as_chunks() {
        (points, []) => Table::new(points.to_vec()).map_err(|why| Refusal::new(0, why)),
        _ => Err(Refusal::new(numbers.len(), "this raw value has no engineering value")),
    }
}
