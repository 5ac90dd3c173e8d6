/* The board's first 4 MB are RAM, which QEMU fills from the image, so nothing is copied. */
ENTRY(reset)
SECTIONS {
    . = 0;
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) }
    .data : ALIGN(0x1000) { *(.data*) }
    .bss : { *(.bss*) *(COMMON) }
    stack_top = 0x400000;
}
