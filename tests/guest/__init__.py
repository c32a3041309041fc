"""Tests that boot a PREEMPT_RT kernel under QEMU, to drive emulated cards through the real kernel interfaces."""
