<routes>
    <!-- For 15 minutes, a car arrives in each second with this probability. -->
    <flow id="main" from="main_in" to="main_out" end="900" probability="0.2" departSpeed="max"/>
    <flow id="side" from="side_in" to="side_out" end="900" probability="0.12" departSpeed="max"/>
</routes>
