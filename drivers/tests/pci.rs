//! Selectors, listings and sysfs BARs, on a made-up sysfs tree.

use std::fs;
use std::os::unix::fs::symlink;

use rtioc_drivers::Width;
use rtioc_drivers::mmap::Space;
use rtioc_drivers::pci::{Function, Selector, Tree};
use tempfile::TempDir;

#[test]
fn a_selector_means_one_card_or_says_why_not() {
    let folder = machine();
    let chosen = |text| find(&folder, text).map_or_else(|why| why, |function| function.address.to_string());
    for (text, expected) in [
        ("a:1", "0000:0a:01.0"),
        ("0000:0a:01.0", "0000:0a:01.0"),
        ("1:2:1f.7", "0001:02:1f.7"),
        ("10e3:0148", "0001:02:1f.7"),
        ("slot=7", "0000:0a:01.0"),
        ("1234:11E8 instance=1", "0000:00:04.0"),
        (" inst=2  1234:11e8 ", "0000:0a:01.0"),
        ("1234:11e8", "fits 0000:00:04.0, 0000:0a:01.0"),
        ("1234:11e8 inst=3", "no PCI card fits"),
        ("0:4 slot=7", "no PCI card fits"),
        ("0:4 0:5", "the second word of its kind"),
        ("0:4 inst=0", "`inst=0` selects no PCI card"),
        ("0:4 colour=red", "`colour=red` selects no PCI card"),
        ("0:20", "selects no PCI card"),
        ("inst=1", "give its address"),
        ("", "give its address"),
    ] {
        assert!(chosen(text).contains(expected), "`{text}` gave {}", chosen(text));
    }
}

#[test]
fn random_selectors_and_spaces_are_read_or_refused_in_words() {
    let pieces = ["0", "1f", "1234", "fffffffff", ":", ".", " ", "=", "slot", "inst", "é", "-", "&", "sim", "block"];
    let (mut random, mut accepted) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..20_000 {
        let text: String = (0..random.usize(..7)).map(|_| pieces[random.usize(..pieces.len())]).collect();
        match text.parse::<Selector>() {
            Ok(selector) => accepted += usize::from(selector.to_string() == text),
            Err(why) => assert!(why.starts_with('`'), "{why}"),
        }
        assert!(text.parse::<Space>().err().is_none_or(|why| why.contains("is no flag")));
    }
    assert!(accepted > 10);
}

#[test]
fn a_card_without_a_driver_is_enabled_and_mapped_through_sysfs() {
    let folder = machine();
    let (card, files) = (find(&folder, "0:4").unwrap(), folder.path().join("devices/0000:00:04.0"));
    assert_eq!(card.memory_bars(), [(1, 0xfe00_0100..0xfe00_0200)]);
    assert!(card.open("card", 0).unwrap_err().contains("its memory BARs are [1]"));
    let device = card.open("card", 1).unwrap();
    device.window().write(4, Width::U8, 9).unwrap();
    assert_eq!((device.window().size(), fs::read(files.join("resource1")).unwrap()[0x104]), (0x100, 9));
    assert_eq!(fs::read_to_string(files.join("enable")).unwrap(), "1");
}

#[test]
fn a_card_that_the_kernel_drives_is_not_mapped() {
    let folder = machine();
    symlink("../../drivers/nvme", folder.path().join("devices/0000:00:04.0/driver")).unwrap();
    assert!(find(&folder, "0:4").unwrap().open("card", 1).unwrap_err().contains("the kernel's nvme drives"));
}

#[test]
fn a_bind_that_fails_leaves_the_card_free_for_its_old_driver() {
    let folder = machine();
    let (tree, card) = (Tree::at(folder.path()), find(&folder, "0:4").unwrap());
    assert!(tree.bind(&card, "vfio-pci").unwrap_err().contains("run `modprobe vfio-pci`"));
    fs::create_dir_all(folder.path().join("drivers/vfio-pci")).unwrap();
    assert!(tree.bind(&card, "vfio-pci").unwrap_err().contains("has refused"));
    assert_eq!(fs::read_to_string(folder.path().join("devices/0000:00:04.0/driver_override")).unwrap(), "\n");
}

fn find(folder: &TempDir, selector: &str) -> Result<Function, String> {
    Tree::at(folder.path()).find(&selector.parse()?)
}

/// Each card has ports at BAR 0, and a part of a page of memory at BAR 1.
fn machine() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let write = |path: String, content: &str| {
        let path = folder.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    };
    for (address, vendor, device) in [
        ("0000:0a:01.0", "0x1234\n", "0x11e8\n"),
        ("0000:00:04.0", "0x1234\n", "0x11e8\n"),
        ("0001:02:1f.7", "0x10e3\n", "0x0148\n"),
    ] {
        let bars = "0xc000 0xc01f 0x40101\n0xfe000100 0xfe0001ff 0x40200\n0x0 0x0 0x0\n";
        let files =
            [("vendor", vendor), ("device", device), ("class", "0x00ff00\n"), ("enable", "0\n"), ("resource", bars)];
        for (name, content) in files.into_iter().chain([("resource1", "\0".repeat(4096).as_str())]) {
            write(format!("devices/{address}/{name}"), content);
        }
    }
    write("slots/7/address".to_owned(), "0000:0a:01\n");
    folder
}
