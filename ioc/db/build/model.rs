//! The statements of `dbd/`, as `dbd/README.md` describes them. A mistake there stops the build.

use std::collections::BTreeMap;

use rtioc_syntax::tree::Node;

#[derive(Default)]
pub struct Model {
    pub menus: BTreeMap<String, Menu>,
    /// Parts and record types, by their Rust names.
    pub structs: BTreeMap<String, Struct>,
}

pub struct Menu {
    pub rust: Option<String>,
    pub help: Vec<String>,
    /// Each choice's variant, and then its text.
    pub choices: Vec<Vec<String>>,
}

pub struct Struct {
    pub record_type: Option<String>,
    pub is_generic: bool,
    pub help: Vec<String>,
    pub devices: Vec<String>,
    pub members: Vec<Member>,
}

pub struct Member {
    pub name: String,
    pub shape: Shape,
    pub options: Vec<String>,
}

pub enum Shape {
    Field { name: String, kind: String, help: String },
    Use { part: String },
    Repeat { part: String, words: Vec<String> },
    Private { rust: String },
}

/// Each numeric type's name here, its `FieldType`, and its Rust type.
const NUMBERS: [(&str, &str, &str); 11] = [
    ("CHAR", "Char", "i8"),
    ("UCHAR", "UChar", "u8"),
    ("FLAG", "UChar", "bool"),
    ("SHORT", "Short", "i16"),
    ("USHORT", "UShort", "u16"),
    ("LONG", "Long", "i32"),
    ("ULONG", "ULong", "u32"),
    ("INT64", "Int64", "i64"),
    ("UINT64", "UInt64", "u64"),
    ("DOUBLE", "Double", "f64"),
    ("ENUM", "Enum", "u16"),
];

/// The `FieldType` and the Rust type of a numeric type.
pub fn number(kind: &str) -> Option<(&'static str, &'static str)> {
    NUMBERS.iter().find(|number| number.0 == kind).map(|number| (number.1, number.2))
}

impl Model {
    pub fn add(&mut self, node: &Node) {
        let arguments =
            |keyword| node.children.iter().filter(move |child| child.keyword == keyword).map(|child| &child.args);
        let texts = |keyword| arguments(keyword).map(|args| args[0].clone()).collect();
        let (first, second) = (node.args[0].clone(), node.args.get(1).cloned());
        let (name, record_type, is_generic) = match node.keyword.as_str() {
            "menu" => {
                let menu = Menu { rust: second, help: texts("help"), choices: arguments("choice").cloned().collect() };
                assert!(self.menus.insert(first, menu).is_none(), "menu {:?} is declared twice", node.args);
                return;
            }
            "part" => (first, None, second.is_some()),
            "recordtype" => (second.expect("a record type names its struct"), Some(first), false),
            other => panic!("unknown statement `{other}`"),
        };
        let members = node.children.iter().filter_map(Member::parse).collect();
        let declared = Struct { record_type, is_generic, help: texts("help"), devices: texts("device"), members };
        assert!(self.structs.insert(name, declared).is_none(), "{:?} is declared twice", node.args);
    }
}

impl Member {
    fn parse(node: &Node) -> Option<Self> {
        let arg = |index: usize| node.args[index].clone();
        let (shape, fixed) = match node.keyword.as_str() {
            "field" => (Shape::Field { name: arg(0), kind: arg(1), help: arg(2) }, 3),
            "use" => (Shape::Use { part: arg(1) }, 2),
            "repeat" => (Shape::Repeat { part: arg(1), words: arg(2).split(' ').map(String::from).collect() }, 3),
            "private" => (Shape::Private { rust: arg(1) }, 2),
            "help" | "device" => return None,
            other => panic!("unknown statement `{other}`"),
        };
        let mut member = Self { name: arg(0).to_lowercase(), shape, options: node.args[fixed..].to_vec() };
        member.name = member.option("as").unwrap_or(&member.name).to_owned();
        Some(member)
    }

    pub fn has(&self, flag: &str) -> bool {
        self.options.iter().any(|option| option == flag)
    }

    /// What follows `key=`. The empty key gives the default value.
    pub fn option(&self, key: &str) -> Option<&str> {
        self.options.iter().find_map(|option| option.strip_prefix(key)?.strip_prefix('='))
    }
}
