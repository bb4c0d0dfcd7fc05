//! Prometheus's text format.

use std::fmt::Display;

#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Counter,
    Gauge,
    Histogram,
}

/// Every name on it gets the prefix `shoal_`.
pub struct Page {
    text: String,
    /// The labels of every sample, already written out.
    common: Vec<String>,
}

/// A metric whose samples are being written.
pub struct Family<'a> {
    page: &'a mut Page,
    name: &'a str,
}

impl Page {
    pub fn new(common_labels: &[(&str, &str)]) -> Self {
        Self { text: String::new(), common: common_labels.iter().map(label).collect() }
    }

    pub fn gauge(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, Kind::Gauge, help).sample(&[], value);
    }

    pub fn counter(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, Kind::Counter, help).sample(&[], value);
    }

    pub fn family<'a>(&'a mut self, name: &'a str, kind: Kind, help: &str) -> Family<'a> {
        let kind = match kind {
            Kind::Counter => "counter",
            Kind::Gauge => "gauge",
            Kind::Histogram => "histogram",
        };
        self.text += &format!("# HELP shoal_{name} {help}\n# TYPE shoal_{name} {kind}\n");
        Family { page: self, name }
    }

    /// `buckets` has each upper bound with the count since the bound before. The last is infinite.
    pub fn histogram(&mut self, name: &str, help: &str, buckets: &[(f64, u64)], sum: f64) {
        self.family(name, Kind::Histogram, help);
        let mut total = 0;
        for (bound, count) in buckets {
            total += count;
            let bound = if bound.is_finite() { bound.to_string() } else { "+Inf".to_owned() };
            self.line(&format!("{name}_bucket"), &[("le", &bound)], total);
        }
        self.line(&format!("{name}_sum"), &[], sum);
        self.line(&format!("{name}_count"), &[], total);
    }

    pub fn finish(self) -> String {
        self.text
    }

    fn line(&mut self, name: &str, labels: &[(&str, &str)], value: impl Display) {
        let labels: Vec<_> = self.common.iter().cloned().chain(labels.iter().map(label)).collect();
        let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        self.text += &format!("shoal_{name}{labels} {value}\n");
    }
}

impl Family<'_> {
    pub fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) {
        self.page.line(self.name, labels, value);
    }
}

fn label((name, value): &(&str, &str)) -> String {
    format!("{name}=\"{}\"", value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_value_cannot_end_its_label_or_its_line() {
        let mut page = Page::new(&[("a", "x\\\"} 1\ny")]);
        page.family("up", Kind::Gauge, "Help.").sample(&[("b", "")], 1);
        assert_eq!(page.finish().lines().last(), Some(r#"shoal_up{a="x\\\"} 1\ny",b=""} 1"#));
    }

    #[test]
    fn a_histogram_is_cumulative_and_counts_its_buckets() {
        let mut page = Page::new(&[]);
        page.histogram("t", "Help.", &[(0.00005, 2), (f64::INFINITY, 3)], 1.5);
        let expected = "# HELP shoal_t Help.\n# TYPE shoal_t histogram\nshoal_t_bucket{le=\"0.00005\"} 2\n\
                        shoal_t_bucket{le=\"+Inf\"} 5\nshoal_t_sum 1.5\nshoal_t_count 5\n";
        assert_eq!(page.finish(), expected);
    }
}
