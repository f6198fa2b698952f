<!-- Two one-way roads of 400 m that cross at a signal. SUMO's netconvert wrote this file. -->
<net version="1.9" junctionCornerDetail="5" limitTurnSpeed="5.50">
    <location netOffset="400.00,400.00" convBoundary="0.00,0.00,500.00,500.00" origBoundary="-400.00,-400.00,100.00,100.00" projParameter="!"/>
    <edge id=":centre_0" function="internal">
        <lane id=":centre_0_0" index="0" speed="13.90" length="11.20" shape="401.60,392.80 401.60,404.00"/>
    </edge>
    <edge id=":centre_1" function="internal">
        <lane id=":centre_1_0" index="0" speed="13.90" length="11.20" shape="396.00,398.40 407.20,398.40"/>
    </edge>
    <edge id="main_in" from="west" to="centre" priority="-1">
        <lane id="main_in_0" index="0" speed="13.90" length="396.00" shape="0.00,398.40 396.00,398.40"/>
    </edge>
    <edge id="main_out" from="centre" to="east" priority="-1">
        <lane id="main_out_0" index="0" speed="13.90" length="92.80" shape="407.20,398.40 500.00,398.40"/>
    </edge>
    <edge id="side_in" from="south" to="centre" priority="-1">
        <lane id="side_in_0" index="0" speed="13.90" length="392.80" shape="401.60,0.00 401.60,392.80"/>
    </edge>
    <edge id="side_out" from="centre" to="north" priority="-1">
        <lane id="side_out_0" index="0" speed="13.90" length="96.00" shape="401.60,404.00 401.60,500.00"/>
    </edge>
    <tlLogic id="centre" type="static" programID="0" offset="0">
        <phase duration="42" state="Gr"/>
        <phase duration="3"  state="yr"/>
        <phase duration="42" state="rG"/>
        <phase duration="3"  state="ry"/>
    </tlLogic>
    <junction id="centre" type="traffic_light" x="400.00" y="400.00" incLanes="side_in_0 main_in_0" intLanes=":centre_0_0 :centre_1_0" shape="400.00,404.00 403.20,404.00 403.64,401.78 404.20,401.00 404.98,400.44 405.98,400.11 407.20,400.00 407.20,396.80 404.98,396.36 404.20,395.80 403.64,395.02 403.31,394.02 403.20,392.80 400.00,392.80 399.56,395.02 399.00,395.80 398.22,396.36 397.22,396.69 396.00,396.80 396.00,400.00 398.22,400.44 399.00,401.00 399.56,401.78 399.89,402.78">
        <request index="0" response="00" foes="10" cont="0"/>
        <request index="1" response="01" foes="01" cont="0"/>
    </junction>
    <junction id="east" type="dead_end" x="500.00" y="400.00" incLanes="main_out_0" intLanes="" shape="500.00,396.80 500.00,400.00"/>
    <junction id="north" type="dead_end" x="400.00" y="500.00" incLanes="side_out_0" intLanes="" shape="403.20,500.00 400.00,500.00"/>
    <junction id="south" type="dead_end" x="400.00" y="0.00" incLanes="" intLanes="" shape="400.00,0.00 403.20,0.00"/>
    <junction id="west" type="dead_end" x="0.00" y="400.00" incLanes="" intLanes="" shape="0.00,400.00 0.00,396.80"/>
    <connection from="main_in" to="main_out" fromLane="0" toLane="0" via=":centre_1_0" tl="centre" linkIndex="1" dir="s" state="o"/>
    <connection from="side_in" to="side_out" fromLane="0" toLane="0" via=":centre_0_0" tl="centre" linkIndex="0" dir="s" state="O"/>
    <connection from=":centre_0" to="side_out" fromLane="0" toLane="0" dir="s" state="M"/>
    <connection from=":centre_1" to="main_out" fromLane="0" toLane="0" dir="s" state="M"/>
</net>
