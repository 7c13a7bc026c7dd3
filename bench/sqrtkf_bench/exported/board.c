/* What a bare Cortex-M4 needs before newlib starts, and a gauge of its stack. */
#include <stdint.h>

#define TOP_OF_MEMORY 0x20400000
#define COPROCESSOR_ACCESS (*(volatile uint32_t *)0xE000ED88)
#define FLOATING_POINT_UNIT (0xFu << 20)
#define PAINT 0xC5C5C5C5u
#define PAINTED_WORDS 16384

void _start(void);
void _exit(int status);

static void reset(void)
{
    COPROCESSOR_ACCESS |= FLOATING_POINT_UNIT;
    __asm__ volatile("dsb\n isb");
    _start();
}

static void fault(void) { _exit(3); }

__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))TOP_OF_MEMORY, reset, fault, fault,
};

static volatile uint32_t *top;

/* It has no frame of its own, so `top` is where its caller's ends. */
void paint_stack(void)
{
    volatile uint32_t *pointer;
    __asm__ volatile("mov %0, sp" : "=r"(pointer));
    top = pointer;
    for (volatile uint32_t *word = pointer - PAINTED_WORDS; word < pointer; word++) *word = PAINT;
}

long stack_touched(void)
{
    volatile uint32_t *word = top - PAINTED_WORDS;
    while (word < top && *word == PAINT) word++;
    return (top - word) * (long)sizeof *word;
}
