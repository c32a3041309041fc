//! The compression record.

use std::sync::{Mutex, MutexGuard};
use std::task::Poll;

use rtioc_rt::poison::lock;

use super::Compress;
use crate::menus::{Buffering, Reduction, YesNo};
use crate::{
    Cycle, Describer, Ending, Events, Failed, FieldInfo, FieldType, InitError, PutError, RecordType, Status, ValuesMut,
    convert,
};

/// Room for the source's elements, made when the link connects. Only the owner of the lock set takes it.
#[derive(Default)]
pub(crate) struct Workspace(Mutex<Buffers>);

#[derive(Default)]
struct Buffers {
    input: Vec<f64>,
    /// For averaging whole arrays.
    sums: Vec<f64>,
}

impl RecordType for Compress {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        self.nsam.set(self.nsam.get().max(1));
        cycle.allocate_samples(&self.val, self.nsam.get() as usize, "NSAM")?;
        self.reset();
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        let mut buffers = self.buffers();
        let Buffers { input, sums } = &mut *buffers;
        let has_result = self.read(input, cycle).map_or(true, |input| self.reduce(input, sums));
        drop(buffers);
        if has_result {
            cycle.record().udf.set(false);
            cycle.stamp_time();
            self.post_monitors(cycle);
        } else {
            cycle.end_with(Ending::Stop);
        }
        Poll::Ready(())
    }

    fn describe(&self, describer: &mut Describer) {
        self.display.or_defaults().describe(describer);
    }

    fn changed(&self, field: &FieldInfo, cycle: &mut Cycle) -> Result<(), PutError> {
        match field.name {
            "INP" => self.links_changed(cycle),
            "VAL" => {
                if self.nuse.update(self.val.count()) {
                    cycle.post(&self.nuse, Events::CHANGE);
                }
            }
            _ => {
                self.reset();
                self.post_monitors(cycle);
            }
        }
        Ok(())
    }

    fn links_changed(&self, cycle: &mut Cycle) {
        if let Some((_, capacity)) = cycle.shape_of(&self.inp) {
            let mut buffers = self.buffers();
            buffers.input.resize(capacity, 0.0);
            buffers.sums.resize(capacity.min(self.val.capacity()), 0.0);
        }
    }
}

impl Compress {
    fn buffers(&self) -> MutexGuard<'_, Buffers> {
        lock(&self.workspace.0)
    }

    fn read<'a>(&self, input: &'a mut [f64], cycle: &mut Cycle) -> Result<&'a mut [f64], Failed> {
        let previous_capacity = self.inpn.get();
        if cycle.shape_of(&self.inp).is_some() && self.inpn.update(input.len() as i32) && previous_capacity != 0 {
            self.reset();
        }
        let mut count = 0;
        cycle.read_values(&self.inp, FieldType::Double, input.len(), &mut |values, _| {
            count = values.len();
            convert(values, ValuesMut::Double(input), 0)
        })?;
        if count == 0 { Err(cycle.fail(Status::Link, None)) } else { Ok(&mut input[..count]) }
    }

    /// Says whether there is a new value.
    fn reduce(&self, input: &mut [f64], sums: &mut [f64]) -> bool {
        match (self.alg.get(), input) {
            (Reduction::Everything, input) => self.keep(input),
            (Reduction::MeanOfArrays, input) => return self.average_arrays(input, sums),
            (_, &mut [value]) => return self.reduce_scalar(value),
            (_, input) => return self.reduce_array(input),
        }
        true
    }

    fn reduce_scalar(&self, value: f64) -> bool {
        let (so_far, count) = (self.cvb.get(), self.inx.get());
        self.cvb.set(match self.alg.get() {
            Reduction::Lowest if value < so_far || count == 0 => value,
            Reduction::Highest if value > so_far || count == 0 => value,
            Reduction::Lowest | Reduction::Highest => so_far,
            // Base has no running median, and gives the mean.
            _ => (f64::from(count) * so_far + value) / f64::from(count + 1),
        });
        let is_complete = count + 1 >= self.n.get();
        self.inx.set(if is_complete { 0 } else { count + 1 });
        let has_result = is_complete || self.pbuf.get() == YesNo::Yes;
        if has_result {
            self.keep(&[self.cvb.get()]);
        }
        has_result
    }

    fn reduce_array(&self, input: &mut [f64]) -> bool {
        let (low, high, size) = (self.ilil.get(), self.ihil.get(), self.group_size() as usize);
        let skipped = input.iter().take_while(|&&value| low < high && (value < low || value > high)).count();
        let groups = input[skipped..].chunks_mut(size).take(self.val.capacity());
        let mut has_result = false;
        for group in groups.filter(|group| group.len() == size || self.pbuf.get() == YesNo::Yes) {
            let values = group.iter().copied();
            self.keep(&[match self.alg.get() {
                Reduction::Lowest => values.fold(group[0], |lowest, value| if value < lowest { value } else { lowest }),
                Reduction::Highest => {
                    values.fold(group[0], |highest, value| if value > highest { value } else { highest })
                }
                Reduction::Median => *group.select_nth_unstable_by(group.len() / 2, f64::total_cmp).1,
                _ => values.sum::<f64>() / group.len() as f64,
            }]);
            has_result = true;
        }
        has_result
    }

    fn average_arrays(&self, input: &[f64], sums: &mut [f64]) -> bool {
        if self.inx.get() == 0 {
            sums.fill(0.0);
        }
        let used = sums.len().min(input.len());
        sums.iter_mut().zip(input).for_each(|(sum, value)| *sum += value);
        self.inx.set(self.inx.get() + 1);
        if self.inx.get() < self.group_size() {
            return false;
        }
        let share = 1.0 / f64::from(self.n.get());
        sums.iter_mut().for_each(|sum| *sum *= share);
        self.keep(&sums[..used]);
        self.inx.set(0);
        true
    }

    fn group_size(&self) -> u32 {
        self.n.set(self.n.get().max(1));
        self.n.get()
    }

    fn keep(&self, values: &[f64]) {
        let capacity = self.val.capacity();
        values[values.len().saturating_sub(capacity)..].iter().for_each(|&value| self.val.push(value));
        let step = values.len() % capacity;
        let step = if self.balg.get() == Buffering::OldestFirst { step } else { capacity - step };
        self.off.set(((self.off.get() as usize + step) % capacity) as u32);
        self.nuse.set(self.val.count());
    }

    fn reset(&self) {
        self.val.reset(self.balg.get() == Buffering::NewestFirst);
        [&self.nuse, &self.off, &self.inx].into_iter().for_each(|count| count.set(0));
        self.cvb.set(0.0);
        self.res.set(0);
    }

    fn post_monitors(&self, cycle: &mut Cycle) {
        let alarm = cycle.publish(self);
        if self.ouse.update(self.nuse.get()) || !alarm.is_empty() {
            cycle.post(&self.nuse, alarm | Events::CHANGE);
        }
        cycle.post(&self.val, alarm | Events::CHANGE);
    }
}
