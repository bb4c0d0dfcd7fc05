//! Numbers in messages.

pub(crate) fn nodes(count: usize) -> String {
    several(count, "node", "nodes")
}

pub(crate) fn vnodes(count: usize) -> String {
    several(count, "vnode", "vnodes")
}

pub(crate) fn copies(count: usize) -> String {
    several(count, "copy", "copies")
}

fn several(count: usize, one: &str, more: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { more })
}
