# With the runtime in ccache, most of a build is CMake's own overhead.
# It starts a process for each line of progress, which nobody reads here.
set_property(GLOBAL PROPERTY RULE_MESSAGES OFF)
