/* Starts main() on QEMU's MPS2 AN386, a Cortex-M4F, and hands its result to the host. */
extern char stack_top;
int main(void);

/* Semihosting's SYS_EXIT. QEMU exits with 0 for the reason "application exit", and else with 1. */
static void leave(int failed) {
    register int call __asm__("r0") = 0x18;
    register int reason __asm__("r1") = failed ? 0x20023 : 0x20026;
    __asm__ volatile("bkpt 0xab" : : "r"(call), "r"(reason));
}

void reset(void) {
    *(volatile unsigned *)0xe000ed88 |= 0xfu << 20; /* CPACR: turn the FPU on */
    __asm__ volatile("dsb\nisb");
    leave(main());
}

static void fault(void) { leave(1); }

__attribute__((section(".vectors"), used)) static const struct {
    const void *stack;
    void (*handlers[3])(void);
} VECTORS = {&stack_top, {reset, fault, fault}};
